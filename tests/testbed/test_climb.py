"""Plans that leave out their levels."""

import threading
from dataclasses import replace

import numpy as np
import pytest

import testbed
from calibration.amplifiers import Rapp
from drivers.roles import InstrumentError
from testbed.config.axes import by_curve
from testbed.config.limits import Limits
from testbed.live import closing
from testbed.live.budget import Countdown
from testbed.live.control import Controller
from testbed.live.logbook import Logbook
from testbed.live.preflight import Preflight
from testbed.offline.best import find_best
from testbed.offline.point import Point
from testbed.status import read_status
from tests.testbed.helpers import QUICK_BIAS, SMALL, command, run_in, sets, setup_in

ASK = ("payload.blocks=20", "sweep.schemes=ofdm,clipping,slm", "sweep.input_dbm=false")
TWO = (*ASK, "sweep.schemes=ofdm,slm")


@pytest.fixture(scope="module")
def asked(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("asked"), *ASK)


@pytest.mark.parametrize("amplifier", ["rapp", "gan-doherty"])
def test_the_answer_is_a_dense_sweeps(tmp_path, amplifier):
    plan = (*ASK, f"simulation.amplifier.model={amplifier}", "limits.evm_db=-27", "payload.blocks=40")
    run = run_in(tmp_path, *plan)
    for best, own in zip(run.best, by_curve(run.analyze()).values(), strict=True):
        middle_dbm = round(best.level_dbm, 1)
        levels = f"sweep.input_dbm={[middle_dbm + step for step in (-0.2, 0, 0.2)]}"
        (dense,) = run_in(tmp_path, *plan, f"sweep.schemes={best.scheme}", levels, force=True).best
        assert (best.limited_by, dense.limited_by, best.advice) == ("evm", "evm", None)
        assert best.output_dbm == pytest.approx(dense.output_dbm, abs=0.015)
        assert best.output_high_dbm - best.output_low_dbm == pytest.approx(
            dense.output_high_dbm - dense.output_low_dbm, rel=0.1
        )
        assert len(own) <= 5


def test_schemes_take_turns_and_climb_in_steps(asked):
    points = asked.analyze()
    assert [point.scheme for point in points[:9]] == 3 * ["ofdm", "clipping", "slm"]
    assert asked.probes[0].input_dbm < points[0].input_dbm - 8
    assert points[0].input_dbm + points[0].papr_db <= 10  # the declared saturation, less the gain
    for own in by_curve(points).values():
        assert all(
            now.level_dbm <= max(p.level_dbm for p in own[:n]) + 3.001 for n, now in enumerate(own) if n
        )


def made_up(level_dbm, margin_db, number):
    power, error = 10 ** (level_dbm / 10), 10 ** ((-30 - margin_db) / 10)
    shares = {"power": [1000 * power], "slots": [1.0], "error": [error], "symbols": [1.0]}
    where = {"scheme": "ofdm", "modulation": "64qam", "frequency_hz": 1e9, "predistorted": False, "repeat": 0}
    levels = {"level_dbm": level_dbm, "input_dbm": level_dbm, "output_dbm": level_dbm + 30}
    figures = {"evm_db": -30 - margin_db, "noise_evm_db": -90.0, "papr_db": 10.0, "captured_papr_db": 10.0}
    return Point(index=number, kind="search", shares=shares, **where, **levels, **figures)


@pytest.mark.parametrize(
    ("margin_db", "limit_dbm"),
    [
        (lambda x: min(1 - 0.05 * (x - 3), 1 - 12 * (x - 3)), 3 + 1 / 12),  # a knee
        (lambda x: 0.2 - 0.2 * 1.8 ** (x + 4), -4.0),  # a floor just under the limit
        (lambda x: max(-1 - 0.7 * x, 1 - 1.5 * abs(x - 3)), 3 + 1 / 1.5),  # a sweet spot over the first miss
        (lambda x: 2 * (14 - x), 14.0),
    ],
)
def test_awkward_curves_are_placed(margin_db, limit_dbm):
    limits, points, level_dbm = Limits(evm_db=-30.0, aclr_db=None), [], 0.0
    while level_dbm is not None:
        points.append(made_up(level_dbm, margin_db(level_dbm), len(points)))
        assert len(points) <= 10
        level_dbm = closing.next_level_dbm(points, limits, 0.0, thorough=False)
    assert find_best(points, limits)[0].level_dbm == pytest.approx(limit_dbm, abs=0.03)


@pytest.mark.parametrize(
    ("changes", "cause", "most_dbm"),
    [
        (["amplifier.max_input_dbm=11"], "safety", 11 - 9),
        (["sweep.highest_input_dbm=1"], "safety", 1),
        (["limits.evm_db=-5", "limits.aclr_db=10"], "saturation", 10.5),
        (["paths.output.loss_db=25"], "overrange", 1),
    ],
)
def test_what_stops_the_climb_is_named_and_the_figure_is_a_bound(tmp_path, changes, cause, most_dbm):
    run = run_in(tmp_path, *ASK, "sweep.schemes=ofdm", *changes)
    assert (run.best[0].limited_by, run.best[0].cause) == ("sweep", cause)
    assert max(point.level_dbm for point in run.analyze()) <= most_dbm


@pytest.mark.parametrize(
    ("change", "cause"), [("limits.evm_db=-90", "floor"), ("simulation.noise_dbm_per_hz=-85", "noise")]
)
def test_a_limit_that_no_level_meets_gives_no_figure(tmp_path, change, cause):
    (best,) = run_in(tmp_path, *ASK, "sweep.schemes=ofdm", change).best
    assert (best.output_dbm, best.cause) == (None, cause)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["limits.evm_db=false", "limits.aclr_db=false"], "no answer to climb to"),
        (["sweep.input_dbm=[0,4]", "sweep.highest_input_dbm=3"], "goes over highest_input_dbm"),
    ],
)
def test_refusals(tmp_path, changes, words):
    with pytest.raises(ValueError, match=words):
        run_in(tmp_path, *ASK, *changes)
    assert not (tmp_path / "run.h5").exists()


def test_a_sweet_spot_over_a_deep_hump_is_found_for_every_scheme(tmp_path, monkeypatch):
    def humped(model, samples):
        early = 1 - np.exp(-((np.abs(samples) * model.gain / model.saturation / 0.24) ** 2))
        return static(replace(model, smoothness=6.0), samples * (1 - 0.25 * early))

    static = Rapp.static
    monkeypatch.setattr(Rapp, "static", humped)
    plan = (*TWO, "amplifier.gain_db=33")
    swept = run_in(tmp_path, *plan, "sweep.input_dbm=[-3,4.5,5,5.5,6,6.5,7,7.5,8,8.5,9]", name="swept.h5")
    assert swept.analyze()[0].evm_db > -29.1 + 3
    for ours, theirs in zip(run_in(tmp_path, *plan).best, swept.best, strict=True):
        assert ours.output_dbm == pytest.approx(theirs.output_dbm, abs=0.04)


def test_the_plans_own_ceiling_holds_for_probes_the_servo_and_calibration(tmp_path):
    plan = ("payload.blocks=20", "sweep.schemes=ofdm", "sweep.output_dbm=38", "sweep.highest_input_dbm=-15")
    run = run_in(tmp_path, *plan, "amplifier.max_input_dbm=12")
    assert max(each.input_dbm for each in (*run.probes, *run.analyze())) <= -15
    assert run.best[0].cause == "safety"
    assert "sweep.highest_input_dbm" in run.best[0].advice
    assert run.plan.sweep.top_input_dbm(30) == -15


def test_a_ceiling_over_a_placed_limit_is_no_warning(tmp_path):
    run = run_in(tmp_path, *ASK, "sweep.schemes=clipping", "sweep.highest_input_dbm=2")
    assert (run.best[0].limited_by, run.warnings) == ("evm", [])


def test_a_lower_drain_voltage_starts_lower(tmp_path):
    points = run_in(tmp_path, *ASK, "sweep.schemes=ofdm", "sweep.drain_v=[6,24]").analyze()
    low, high = (own[0].level_dbm for own in by_curve(points).values())
    assert high - low == pytest.approx(12.04, abs=0.01)


def test_a_repeat_measures_the_pass_and_the_miss_again(tmp_path):
    run = run_in(tmp_path, *TWO, "sweep.repeats=2")
    for best, own in zip(run.best, by_curve(run.analyze()).values(), strict=True):
        low_dbm, high_dbm = (point.level_dbm for point in own if point.repeat == 1)
        assert low_dbm <= best.level_dbm <= high_dbm


def stopped_after(count):
    def progress(done, total, what):
        if done == count:
            raise KeyboardInterrupt

    return progress


def test_a_stopped_run_doubts_its_figures_and_resumes_to_the_same_points(tmp_path, asked):
    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, *ASK, progress=stopped_after(5))
    stopped = testbed.open_log(tmp_path / "run.h5")
    assert stopped.warnings[0].endswith("with 5 points")
    assert "far apart" in stopped.best[0].advice
    assert not testbed.compare_runs(asked, stopped).count("pass")
    assert run_in(tmp_path, *ASK, resume=True).table() == asked.table()


def test_a_resumed_run_remembers_what_was_overranged(tmp_path):
    plan = (*TWO, "paths.output.loss_db=26")
    whole = run_in(tmp_path, *plan, name="whole.h5")
    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, *plan, progress=stopped_after(len(whole.indices) - 2))
    assert whole.analyze()[0].problem
    assert run_in(tmp_path, *plan, resume=True).table() == whole.table()


def test_compare_of_bounds_and_of_no_figure(tmp_path):
    plan = (*ASK, "sweep.schemes=ofdm,clipping", "sweep.highest_input_dbm=-2", "limits.evm_db=-33")
    baseline = run_in(tmp_path, *plan)
    assert [best.cause for best in baseline.best] == ["safety", "waveform"]
    assert testbed.compare_runs(baseline, baseline).passed
    weaker = run_in(tmp_path, *plan, "simulation.amplifier.saturation_dbm=39", name="weaker.h5")
    bound, none = testbed.compare_runs(baseline, weaker).outcomes
    assert (bound.verdict, none.verdict, str(none.setting)) == (
        "regression",
        "pass",
        "clipping, 64qam, 3500 MHz",
    )


def test_compare_judges_the_clean_powers(tmp_path, asked):
    assert testbed.compare_runs(asked, run_in(tmp_path, *ASK, "simulation.seed=5")).count("pass") == 3
    weaker = run_in(tmp_path, *TWO, "simulation.amplifier.saturation_dbm=39.5", force=True)
    verdicts = [outcome.verdict for outcome in testbed.compare_runs(asked, weaker).outcomes]
    assert verdicts == ["regression", "missing", "regression"]
    with pytest.raises(ValueError, match="other limits"):
        testbed.compare_runs(asked, testbed.open_log(asked.path, ["limits.evm_db=-25"]))


def test_check_shows_the_most_drive_and_what_the_plan_costs(tmp_path, asked):
    checked = testbed.check_bench(setup := setup_in(tmp_path, *ASK))
    assert next(s.margin_db for s in checked.stations if s.name == "amplifier input") < 0.03
    assert checked.estimate.points == pytest.approx(len(asked.indices), abs=2)
    assert checked.estimate.log_bytes == pytest.approx(asked.path.stat().st_size, rel=0.25)
    slower = testbed.check_bench(setup_in(tmp_path, *ASK, "capture.settle_s=10")).estimate
    assert slower.duration_s - checked.estimate.duration_s == pytest.approx(10 * slower.points)
    said = command("check", setup.plan_path, "--bench", setup.bench_path, *sets(*ASK)).stdout
    assert "About 12 points" in said
    assert "MB free" in said


def test_calibration_needs_no_levels(tmp_path):
    assert testbed.calibrate_bench(setup_in(tmp_path, *ASK), mock=True).floor_evm_db[0] < -50


def test_the_countdown_follows_the_pace(tmp_path, monkeypatch):
    flight = Preflight(setup_in(tmp_path, *SMALL, "sweep.repeats=20", "capture.settle_s=2"), mock=True)
    flight.mode, now_s = "hardware", [0.0]
    monkeypatch.setattr("testbed.live.budget.time.monotonic", lambda: now_s[0])
    countdown = Countdown(flight, 0)
    assert 2 * 120 < countdown.left_s(120) < 4 * 120
    for _ in range(60):
        now_s[0] += 7
        countdown.count()
    assert countdown.left_s(60) == pytest.approx(7 * 60, rel=0.07)


def test_a_point_is_analysed_while_the_next_is_loaded_and_is_on_disk_before_rf(tmp_path, monkeypatch):
    add, load, burst = Logbook.add, Controller.load, Controller.transmitting
    loaded, overlapped, pending = threading.Event(), [], []

    def slow_add(book, record, analyse):
        def slowly():
            if record.index < 5:
                overlapped.append(loaded.wait(20))
            return analyse()

        loaded.clear()
        pending.append(add(book, record, slowly))
        return pending[-1]

    def transmitting(control, input_dbm):
        assert all(each.done() for each in pending)
        return burst(control, input_dbm)

    monkeypatch.setattr(Logbook, "add", slow_add)
    monkeypatch.setattr(Controller, "load", lambda *given: (load(*given), loaded.set())[0])
    monkeypatch.setattr(Controller, "transmitting", transmitting)
    run_in(tmp_path, *SMALL)
    assert overlapped == 5 * [True]


def test_a_capture_is_kept_when_loading_the_next_waveform_fails(tmp_path, monkeypatch):
    def fail(*given):
        raise InstrumentError("source: gone")

    monkeypatch.setattr("testbed.live.points.PointTaker.make_ready", fail)
    with pytest.raises(InstrumentError):
        run_in(tmp_path, *SMALL)
    assert [point.problem for point in testbed.open_log(tmp_path / "run.h5").analyze()] == [None]


def test_the_status_tells_of_rf_and_bias_and_goes_with_the_parts(tmp_path, monkeypatch):
    capture, seen, never = Controller.capture, [], threading.Event()

    def status_once(ready):
        for _ in range(400):
            if (status := read_status(tmp_path / "run.h5")) and ready(status):
                return status
            never.wait(0.02)

    def watched(control, duration_s):
        if len(seen) == 1:
            seen.append(status_once(lambda status: status.rf_on))
        return capture(control, duration_s)

    def progress(done, total, what):
        if done == 3:
            seen.append(status_once(lambda status: status.done == 3))

    monkeypatch.setattr(Controller, "capture", watched)
    left_s = []
    run_in(tmp_path, *SMALL, *QUICK_BIAS, rig="vsg-analyser", progress=progress, time_left=left_s.append)
    between, during = seen
    assert (between.rf_on, between.bias_on, between.total, between.left_s) == (False, True, 6, left_s[1])
    assert during.input_dbm == pytest.approx(2, abs=0.01)
    assert 0.1 <= during.drain_a < during.drain_limit_a
    assert "amplifier.max_input_dbm" in [margin.key for margin in during.margins]
    assert read_status(tmp_path / "run.h5") is None
    assert not (tmp_path / "run.h5.parts").exists()
