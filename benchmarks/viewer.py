"""How soon the viewer shows a long log and a point, in the system's Chromium.

``python -m benchmarks.viewer LONG.h5 USUAL.h5`` times two logs that are already there.
"""

import contextlib
import statistics
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import psutil

import testbed
from tests.view import browsing

LONG = (
    "sweep.schemes=ofdm,clipping,slm,pts,da-frfdm",
    f"sweep.input_dbm={[step / 4 - 5 for step in range(40)]}",
    "sweep.repeats=5",
    "limits.search=false",
    "payload.blocks=40",
)
USUAL = ("sweep.schemes=ofdm,slm,da-frfdm-exhaustive", "sweep.input_dbm=[-3,0,3]")
# It does not poll, which would take the processor from what it times.
_PAINTED = """async (selector) => {
    while (!document.querySelector(selector)) {
        await new Promise((done) => {
            const observer = new MutationObserver(() => done(observer.disconnect()));
            observer.observe(document.body, { subtree: true, attributeFilter: ["data-drawn"] });
        });
    }
    await new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)));
}"""


def _processor_s() -> float:
    """Of the viewer and the browser together."""
    total_s = 0.0
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            total_s += sum(child.cpu_times()[:2])
    return total_s


def _timed(page, action: Callable[[], object], drawn: str) -> tuple[float, float]:
    """Seconds by the clock, and of the processor, until it is on the screen."""
    used_s, began_s = _processor_s(), time.perf_counter()
    action()
    page.evaluate(_PAINTED, drawn)
    return time.perf_counter() - began_s, _processor_s() - used_s


def _open_points(page, count: int) -> list[tuple[float, float]]:
    page.evaluate(_PAINTED, "#views[data-drawn]")
    chart, times = page.locator("#curves").get_attribute("data-drawn"), []
    indices = browsing.plot(page, chart, "plot.marks.flatMap((mark) => mark.points ?? [])")
    for index in indices[:: max(len(indices) // count, 1)][:count]:
        x, y = browsing.place_of_point(page, chart, index)
        # Where points lie on each other, the click opens the first of them.
        hit = browsing.plot(page, chart, f"plot.nearest({{clientX: {x}, clientY: {y}}}).index")
        if str(hit) != page.locator("#views").get_attribute("data-drawn"):
            times.append(_timed(page, lambda x=x, y=y: page.mouse.click(x, y), f'#views[data-drawn="{hit}"]'))
    return times


def _tell(what: str, times: list[tuple[float, float]], target_s: int) -> None:
    clock_s, processor_s = zip(*times, strict=True)
    print(
        f"{what}: median {statistics.median(clock_s):.2f} s, at most {max(clock_s):.2f} s of {len(times)} "
        f"(target {target_s}); median processor time {statistics.median(processor_s):.2f} s",
        flush=True,
    )


def _time(long: Path, usual: Path) -> None:
    count, logs, points = len(testbed.open_log(long).indices), [], []
    with browsing.chromium() as browser:
        for _ in range(3):  # each with a new viewer, which has only just printed its address
            page = browsing.new_page(browser)
            with browsing.command("view", long, "--no-browser") as viewer:
                logs.append(_timed(page, lambda p=page, v=viewer: p.goto(v.address), "#curves[data-drawn]"))
                points += _open_points(page, 3)
            page.close()
        _tell(f"the answer and curves of {count} points", logs, 3)
        _tell("one of those points, while the rest are analysed", points, 1)
        page = browsing.new_page(browser)
        with browsing.command("view", usual, "--no-browser") as viewer:
            page.goto(viewer.address)
            page.get_by_text("As given by").wait_for()
            _tell("a point of the starting plan's frame", _open_points(page, 9), 1)


def main(*logs: str) -> None:
    if not browsing.CHROMIUM:
        print("skipped: it needs Chromium on PATH")
    elif logs:
        _time(*map(Path, logs))
    else:
        with tempfile.TemporaryDirectory() as name:
            files = testbed.write_rig(Path(name))
            plans = {"long.h5": LONG, "usual.h5": USUAL}
            runs = (
                testbed.run_plan(testbed.load_setup(*files, plans[log]), Path(name, log)) for log in plans
            )
            _time(*(run.path for run in runs))


if __name__ == "__main__":
    main(*sys.argv[1:])
