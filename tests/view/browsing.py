"""The system's Chromium, and viewers as users start them. The viewer's benchmark uses these too."""

import contextlib
import shutil
import subprocess
import sys

from playwright.sync_api import sync_playwright

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
LAPTOP = {"width": 1366, "height": 768}
PATIENCE_MS = 120_000  # on a busy computer the viewer rests between captures
_QUIET = [
    "--disable-background-networking",
    "--disable-component-update",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    "--disable-gpu",
]


@contextlib.contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET)
        try:
            yield browser
        finally:
            browser.close()


def new_page(browser):
    """Its ``faults`` are its errors, and its ``requests`` every address that it asked for."""
    page = browser.new_page(viewport=LAPTOP)
    page.set_default_timeout(PATIENCE_MS)
    page.faults, page.requests_made = [], []
    page.on("pageerror", lambda error: page.faults.append(error.stack))
    page.on("console", lambda line: line.type == "error" and page.faults.append(line.text))
    page.on("request", lambda request: page.requests_made.append(request.url))
    return page


@contextlib.contextmanager
def command(*words, **options):
    """Its ``address`` is its first line."""
    line = [sys.executable, "-m", "testbed", *map(str, words)]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            process.address = process.stdout.readline().strip()
            yield process
        finally:
            process.kill()


def plot(page, chart, expression):
    """The value of a JavaScript expression in ``plot``."""
    return page.locator(f"[data-chart={chart}]").evaluate(f"({{plot}}) => {expression}")


def place_of_point(page, chart, index):
    """Where on the screen a point of a curve is drawn."""
    return plot(
        page,
        chart,
        f"""{{
            const mark = plot.marks.find((mark) => mark.points?.includes({index}));
            const n = mark.points.indexOf({index});
            return plot.placeOf(mark.x[n], mark.y[n]);
        }}""",
    )


def zoom(page, chart):
    """Drag a box over the middle of a plot."""
    box = page.locator(f"[data-chart={chart}] .canvas").bounding_box()
    page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 0.2 * box["height"])
    page.mouse.down()
    page.mouse.move(box["x"] + 0.7 * box["width"], box["y"] + 0.7 * box["height"], steps=4)
    page.mouse.up()
    page.locator(f"[data-chart={chart}]").get_by_text("Reset zoom").wait_for()


def ranges(page, chart):
    return plot(page, chart, "plot.ranges.flatMap(({start, end}) => [start, end])")
