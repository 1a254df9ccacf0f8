"""The page in the system's Chromium, used as an engineer would."""

import os
import re
import shlex
import signal
import time

import psutil
import pytest
from playwright.sync_api import expect

import testbed
from captures.log import Log, LogWriter
from testbed.live.stops import StoppedError
from testbed.offline.headline import answer
from testbed.view.viewer import serving
from tests.testbed.helpers import QUICK_BIAS, SMALL, command, run_in, run_words, setup_in
from tests.view import browsing
from tests.view.browsing import place_of_point, plot, ranges, zoom

pytestmark = [
    pytest.mark.skipif(not browsing.CHROMIUM, reason="needs Chromium on PATH"),
    pytest.mark.xdist_group("viewer's page"),
]
expect.set_options(timeout=browsing.PATIENCE_MS)
LONG = (*QUICK_BIAS, *SMALL, "sweep.repeats=100")
MARKUP = "<img src=x>$$x$$ @y"
REVERSE = "\u202e"  # would have the figures after it read backwards
# As the emulators confirmed it: RF off for good, then the drain off, then the gate off.
BENCH_DOWN = (
    r"OUTP1\?\s+\S+ source < 0\n(?!.*OUTP1 1).*"
    r"drain > OUTP\? \(@2\)\s+\S+ drain < 0\n.*gate > OUTP\? \(@1\)\s+\S+ gate < 0"
)


@pytest.fixture(scope="module")
def browser():
    with browsing.chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    page = browsing.new_page(browser)
    yield page
    page.close()


def open_point(page, chart, index):
    page.mouse.click(*place_of_point(page, chart, index))
    expect(page.locator("#views")).to_have_attribute("data-drawn", re.compile(rf"\b{index}$"))


def await_points(page, count):
    points = "figure.plot.marks.flatMap((mark) => mark.points ?? []).length"
    page.wait_for_function(
        f"() => [...document.querySelectorAll('#curves[data-drawn] figure')].some((figure) => {points} >= {count})"
    )


def watch_and_stop(page, run, folder):
    """A mocked run is quick, so it is suspended while the page is looked at. Gives the command to release."""
    while len(list(folder.glob("run.h5.parts/*-points-*.h5"))) < 4:
        assert run.poll() is None
        time.sleep(0.02)
    run.send_signal(signal.SIGSTOP)
    page.goto(run.address)
    await_points(page, 4)
    expect(page.locator("header")).to_contain_text(re.compile("RF unknown.*Stale news. The run is suspended"))
    chart = page.locator("#curves").get_attribute("data-drawn")
    open_point(page, chart, 0)
    zoom(page, "spectrum")
    zoom(page, chart)
    page.locator("#curves").get_by_role("button", name="SLM").click()
    page.get_by_role("button", name="Transcript").click()
    expect(page.locator("#transcript")).to_contain_text("source > OUTP")
    zoomed = ranges(page, chart)
    count = plot(page, chart, "plot.marks.flatMap((mark) => mark.points ?? []).length")
    run.send_signal(signal.SIGCONT)
    await_points(page, count + 1)
    expect(page.locator("header")).to_contain_text(
        re.compile(r"RF (on|offbetween bursts)Bias on.*mA.* left.*Margins.*EVM")
    )
    assert ranges(page, chart) == zoomed
    assert plot(page, chart, "plot.sources.lines.data.xs.length") == 1

    page.get_by_role("button", name="Stop").click()
    expect(page.locator(".banner.good")).to_contain_text("RF is off and the bias is down")
    expect(page.locator("header")).to_contain_text("The run was stopped")
    return shlex.split(page.locator(".banner.good code").first.inner_text())


def test_a_mocked_run_is_watched_stopped_and_resumed(page, tmp_path):
    setup = setup_in(tmp_path, *LONG, rig="vsg-analyser")
    words = [*run_words(tmp_path, *LONG), "--mock", "--watch"]
    with browsing.command(*words, env=os.environ | {"BROWSER": "true"}) as run:
        viewer = next(each for each in psutil.Process(run.pid).children() if "view" in each.cmdline()[-1])
        try:
            release = watch_and_stop(page, run, tmp_path)
            assert run.wait() == 128 + signal.SIGTERM
            assert run.stdout.read() == ""  # it ends, though the viewer is still there
            assert page.faults == []
            assert all(url.startswith(run.address) for url in page.requests_made)
        finally:
            viewer.kill()
    expect(page.locator("header")).to_contain_text("This page has lost the viewer")

    log = Log(tmp_path / "run.h5")
    shutdown = "\n".join(log.read("sessions/00000")["transcript"])
    assert re.search(BENCH_DOWN, shutdown, re.DOTALL), shutdown

    kept = len(log.numbers("points"))

    def one_more(done, total, what):
        if done > kept:
            raise KeyboardInterrupt

    with pytest.raises(StoppedError):
        testbed.run_plan(setup, log.path, mock=True, resume=True)
    command(*release[1:])
    with pytest.raises(KeyboardInterrupt):
        testbed.run_plan(setup, log.path, mock=True, resume=True, progress=one_more)
    assert testbed.open_log(log.path).indices == list(range(kept + 1))


def test_finished_logs_are_explored_and_users_text_stays_text(page, tmp_path):
    earlier = run_in(tmp_path, *SMALL, name="earlier.h5")
    path = run_in(tmp_path, *SMALL, f"name='{MARKUP}{REVERSE}'", name=f"{MARKUP}.h5").path
    writer = LogWriter(earlier.path)
    ending = {
        "status": "failed",
        "ended": "2030-01-01T00:00:00+00:00",
        "message": f"RF MAY STILL BE ON {MARKUP}",
    }
    writer.commit("sessions/00001", ending)
    with serving([earlier.path, path]) as server:
        page.goto(server.address)
        expect(page.locator("#basis")).to_contain_text(shlex.join(["testbed", "analyze", str(path)]))
        assert REVERSE not in page.locator("#log").inner_text()
        expect(page.locator("#answer")).to_have_text(answer(testbed.open_log(path)))
        expect(page.locator(".lamp.alarm")).to_have_text("RF MAY STILL BE ON")
        expect(page.locator(".banner.alarm")).to_contain_text(MARKUP)

        page.locator("#limit-evm").fill("-27.5")
        page.locator("#limit-evm").press("Enter")
        expect(page.locator("#answer")).to_have_text(answer(testbed.open_log(path, ["limits.evm_db=-27.5"])))
        page.locator("#limit-evm").fill("")
        page.locator("#limit-evm").press("Enter")
        expect(page.locator("#basis")).to_contain_text("--set limits.evm_db=false")

        page.locator("#views[data-drawn]").wait_for()
        page.get_by_role("button", name="Pin to overlay").click()
        page.locator("#log").select_option(index=0)
        expect(page.locator("[data-chart=spectrum] .legend")).to_contain_text(
            re.compile(r"<img.*earlier\.h5")
        )
        page.locator("#views[data-drawn*=' ']").wait_for()
        x, y = plot(page, "constellation", "plot.placeOf(plot.marks[0].x[0], plot.marks[0].y[0])")
        page.mouse.move(x, y)
        expect(page.locator("#readout")).to_contain_text(re.compile(r"Point \d+ of .*I: .*Q: ", re.DOTALL))

        page.get_by_role("button", name="AM/AM, envelope").click()
        page.wait_for_function("() => document.querySelector('[data-chart=envelope]').plot.home")
        page.get_by_role("button", name="Whole capture").click()
        page.wait_for_function(  # the new range is given samples of its own
            """() => {
                const { plot } = document.querySelector('[data-chart=envelope]');
                return plot.marks[0].x.at(-1) - plot.marks[0].x[0] > 0.9 * plot.figure.x_range.end;
            }"""
        )
        page.locator("#limit-evm").fill("-27.5")
        page.locator("#limit-evm").press("Enter")
        expect(page.locator("#basis")).to_contain_text("-27.5")
        path.replace(earlier.path)  # another run's log, for which the moved limit was not meant
        expect(page.locator("#replaced")).to_be_visible()
        expect(page.locator("#basis")).to_have_text(f"As given by testbed analyze {earlier.path}")
        assert page.locator("img").count() == 0
        assert page.faults == []
