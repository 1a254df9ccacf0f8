"""What is said when the bench cannot give the whole answer."""

import re

import numpy as np
import pytest

import testbed
from drivers.emulators.analysers import XSeries
from drivers.simulation.world import World
from testbed.figures.sweeps import Sweep
from testbed.offline.headline import answer
from testbed.offline.tables import conditions
from tests.testbed.helpers import COARSE, command, json_of, report_text, run_in, run_words, sets, setup_in

TWO = ("payload.blocks=20", "sweep.schemes=ofdm,slm")
ONE = ("payload.blocks=20", "sweep.schemes=ofdm")
HARSH = (
    "simulation.phase_noise_dbc_per_hz=-85",
    "simulation.dac_bits=12",
    "simulation.adc_bits=12",
    "simulation.source_imbalance.gain_db=0.31",  # an image of −35 dBc
    "sweep.input_dbm=[-4,-2,0,2,4]",
)
NOISY = ("simulation.noise_dbm_per_hz=-105", "sweep.input_dbm=[-14,-12,-10]")


def check(folder, *overrides, rig="sim", status=0):
    setup = setup_in(folder, rig=rig)
    return command(
        "check", setup.plan_path, "--bench", setup.bench_path, "--mock", *sets(*overrides), status=status
    )


def advised(message):
    """The settings that a message offers, as overrides."""
    return [
        f"{key}={value}" for key, value in re.findall(r"((?:waveform|paths)[\w.]+) = ([\d.e-]*\d)", message)
    ]


def marks(run):
    (panel,) = Sweep([run], conditions(run)[0]).with_floor("evm").panels
    return {mark.series: mark.y for mark in panel.marks if mark.look.marker == "_"}


def file_of(folder, rate_hz, bandwidth_hz):
    lines = np.random.default_rng(1).normal(size=(20_000, 2)) @ [1, 1j]
    np.save(
        folder / "own.npy", np.fft.ifft(lines * (abs(np.fft.fftfreq(20_000, 1 / rate_hz)) < bandwidth_hz / 2))
    )
    return f'schemes.own={{type="file", path="own.npy", rate_hz={rate_hz}, bandwidth_hz={bandwidth_hz}}}'


@pytest.fixture
def no_rf(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(World, "play", lambda *_: pytest.fail("RF went on"))
        yield patch


def test_a_floor_that_was_not_measured_is_not_drawn_and_the_plateau_is_flagged(tmp_path):
    run = run_in(tmp_path, *TWO, *HARSH)
    low, high = run.analyze()[0], run.analyze()[-2]
    assert low.evm_db == pytest.approx(-32.8, abs=0.5)
    assert (low.floor_evm_db, low.floor_measured, low.near_floor, high.near_floor) == (
        None,
        False,
        True,
        False,
    )
    assert "EVM stops improving with back-off" in low.warnings[0]
    assert marks(run) == {}
    assert testbed.open_log(run.path, ["limits.evm_db=false"]).analyze()[0].warnings == ()
    found = json_of("analyze", run.path, "--set", "limits.evm_db=-36")
    assert [best["cause"] for best in found["best"]] == ["floor", "floor"]
    assert re.search(r"no better than -3[23]\.\d dB.*testbed calibrate", found["logs"][0]["headline"])


def test_a_calibration_measures_that_floor(tmp_path):
    testbed.calibrate_bench(setup_in(tmp_path, *ONE, *HARSH))
    run = run_in(tmp_path, *ONE, *HARSH, "limits.evm_db=-36", "limits.search=true")
    assert marks(run)["bench floor"] == pytest.approx(-32.8, abs=0.5)
    assert "the bench's own floor" in run.best[0].advice
    assert len(run.indices) == 5  # less drive would not help, so nothing is searched


def test_a_waveforms_own_error_is_not_blamed_on_the_bench(tmp_path):
    run = run_in(
        tmp_path, *ONE, "sweep.schemes=ofdm,clipping", "sweep.input_dbm=[-4,-2,0]", "limits.evm_db=-40"
    )
    assert [best.cause for best in run.best] == [None, "waveform"]
    assert not any(point.warnings for point in run.analyze())


def test_noise_is_named_and_the_search_climbs_out_of_it(tmp_path):
    run = run_in(tmp_path, *ONE, *NOISY)
    assert (run.best[0].cause, "raise the sweep" in answer(run), "lower" in answer(run)) == (
        "noise",
        True,
        False,
    )
    assert marks(run)["receiver noise"] == pytest.approx([-24, -26, -28], abs=0.3)
    (dense,) = run_in(tmp_path, *ONE, NOISY[0], "sweep.input_dbm=[1,2,3]", name="dense.h5").best
    run = run_in(tmp_path, *ONE, *NOISY, "limits.search=true", name="search.h5")
    assert (run.best[0].output_dbm, run.best[0].limited_by) == (
        pytest.approx(dense.output_dbm, abs=0.08),
        "evm",
    )
    assert np.diff([point.input_dbm for point in run.analyze()[2:]]).max() <= 1
    assert "noise, so the search climbs" in run.warnings[0]


def test_the_climb_ends_at_the_safety_limit_and_says_so(tmp_path):
    run = run_in(tmp_path, *ONE, *NOISY, "limits.search=true", "amplifier.max_input_dbm=0")
    assert -0.2 < max(point.input_dbm + point.papr_db for point in run.analyze()) < 0
    assert (run.best[0].cause, "safety limits" in answer(run)) == ("noise", True)
    run = run_in(
        tmp_path, *ONE, "sweep.input_dbm=-2", "limits.search=true", "amplifier.max_input_dbm=9", name="2.h5"
    )
    assert (run.best[0].limited_by, run.best[0].cause) == ("sweep", "safety")


def test_noise_that_drive_cannot_cure_is_not_climbed_into_saturation(tmp_path):
    run = run_in(
        tmp_path, *ONE, "simulation.noise_dbm_per_hz=-90", "sweep.input_dbm=[0,2]", "limits.search=true"
    )
    assert max(point.input_dbm for point in run.analyze()) < 5
    assert "capture.averages" in answer(run)


@pytest.mark.parametrize(
    ("levels", "cause", "words"),
    [("[8,9]", "distortion", "lower the sweep"), ("[-4,-3]", "sweep", "raise it")],
)
def test_a_sweep_that_lies_beside_the_limit(levels, cause, words, tmp_path):
    run = run_in(tmp_path, *TWO, f"sweep.input_dbm={levels}")
    assert [best.cause for best in run.best] == [cause] * 2
    assert (words in answer(run), "gives the most" in answer(run)) == (True, False)


def test_without_room_for_aclr_it_warns_with_a_value_that_works_and_judges_by_evm(tmp_path):
    plan = (*TWO, "sweep.input_dbm=[2,5]", "limits.search=true")
    warning = check(tmp_path, *plan, "waveform.oversampling=4").stderr
    assert advised(warning) == ["waveform.oversampling=5"]
    assert check(tmp_path, *plan, *advised(warning)).stderr == ""
    whole = run_in(tmp_path, *plan, *advised(warning), name="whole.h5")
    assert [best.unjudged for best in whole.best] == [(), ()]

    out = command(*run_words(tmp_path, *plan, "waveform.oversampling=4")).stdout
    headline = out.splitlines()[1]
    assert "within -29.1 dB EVM (64-QAM at 3500 MHz)." in headline
    assert "The ACLR limit was not judged" in headline
    assert out.count("EVM; ACLR not judged") == 2
    found = json_of("analyze", tmp_path / "run.h5")
    for best, other in zip(found["best"], whole.best, strict=True):
        assert (best["unjudged"], best["aclr_lower_db"]) == (["aclr"], None)
        assert best["output_dbm"] == pytest.approx(other.output_dbm, abs=0.03)
    assert found["points"][-1]["kind"] == "search"
    page = report_text(tmp_path / "run.h5", drawn=("comparison", "spectra", "aclr", "spread"))
    assert "The ACLR limit was not judged" in page
    assert "ACLR was not judged" in command("compare", tmp_path / "run.h5", tmp_path / "run.h5").stdout


def test_a_file_without_aclr_is_judged_by_evm_but_not_ranked_against_those_held_to_both(tmp_path):
    plan = (*ONE, file_of(tmp_path, 5e6, 1e6), "sweep.schemes=ofdm,own", "receiver.sample_rate_hz=3e6")
    run = run_in(tmp_path, *plan, "sweep.input_dbm=[0,2,4]", "limits.aclr_db=45")
    ofdm, own = run.best
    assert (ofdm.limited_by, own.limited_by, own.unjudged, own.gain_over_ofdm_db) == (
        "aclr",
        "evm",
        ("aclr",),
        None,
    )
    assert own.output_dbm > ofdm.output_dbm
    assert re.match("OFDM gives the most.* ACLR limit was not judged for own", answer(run))
    assert "the adjacent channels of the waveform own span 3.5 MHz" in run.warnings[0]


def test_no_winner_is_named_without_the_baseline(tmp_path):
    plan = (*TWO, COARSE, "paths.output.loss_db=25", "sweep.input_dbm=[-2,-1,5]")
    run = run_in(tmp_path, *plan)
    assert [(best.output_dbm is None, best.cause) for best in run.best] == [
        (True, "overrange"),
        (False, "overrange"),
    ]
    assert re.match("No winner is named.*OFDM.*overranged at every level; add attenuation", answer(run))
    assert "sweep's top" not in command("analyze", run.path).stdout
    cured = run_in(tmp_path, *plan, *advised(run.warnings[0]), name="cured.h5")
    assert (cured.warnings, [point.problem for point in cured.analyze()]) == ([], [None] * 6)


WIDE = (*ONE, "waveform.symbol_duration_s=3.2 us", "waveform.oversampling=5", "sweep.input_dbm=2")


@pytest.mark.parametrize(
    ("rig", "narrow"),
    [
        ("vsg-analyser", (*WIDE, "receiver.driver=keysight-xseries")),
        ("sim", (*WIDE, "receiver.sample_rate_hz=12.5e6")),
    ],
)
def test_a_signal_wider_than_the_receiver_is_refused_before_rf(rig, narrow, tmp_path, monkeypatch, no_rf):
    monkeypatch.setattr(XSeries, "_bandwidth_hz", lambda analyser: min(analyser.state["rate"] / 1.25, 10e6))
    message = check(tmp_path, *narrow, rig=rig, status=2).stderr
    assert re.search("the frame is 20 MHz wide.* usable band is 10 MHz", message)
    assert message == command(*run_words(tmp_path, *narrow), "--mock", status=2).stderr
    assert not (tmp_path / "run.h5").exists()
    file = (file_of(tmp_path, 100e6, 20e6), "sweep.schemes=own")
    assert "own is 20 MHz wide" in check(tmp_path, *narrow, *file, rig=rig, status=2).stderr
    no_rf.undo()
    run = run_in(tmp_path, *narrow, *advised(message), rig=rig)
    assert (run.analyze()[0].evm_db, run.analyze()[0].aclr_db) == pytest.approx((-30.7, 40.6), abs=0.5)


@pytest.mark.parametrize(
    ("override", "words"),
    [("analysis.bandwidth_hz=2e5", "on the signal itself"), ("analysis.segment=64", "4096")],
)
def test_bands_that_would_give_a_wrong_aclr_are_refused(override, words, tmp_path, no_rf):
    assert words in check(tmp_path, *ONE, override, status=2).stderr


def test_a_waveform_that_leaks_by_itself_is_warned_of(tmp_path):
    run = run_in(tmp_path, *ONE, "waveform.overlap=0", "limits.aclr_db=45", "sweep.input_dbm=[-4,-2]")
    assert "before any amplifier" in run.warnings[0]
    assert (run.best[0].cause, "calibrate" in answer(run)) == ("waveform", False)


def test_a_floor_that_the_analysis_leaves_in_is_named(tmp_path):
    ripple = ("simulation.ripple_db=2", "simulation.ripple_period_hz=7e5", "sweep.input_dbm=[-4,-2]")
    assert '"one-tap"' in answer(run_in(tmp_path, *ONE, *ripple, "analysis.equaliser=flat"))


@pytest.mark.parametrize(
    "receiver", ["capture.averages=1", "capture.averages=2", "receiver.sample_rate_hz=12e6"]
)
def test_noise_is_not_counted_as_output_power(receiver, tmp_path):
    plan = (*ONE, file_of(tmp_path, 5e6, 5e5), "sweep.schemes=ofdm,own", "sweep.input_dbm=-10", receiver)
    run = run_in(tmp_path, *plan, "simulation.noise_dbm_per_hz=-87")  # as much power as the signal has
    assert [point.output_dbm for point in run.analyze()] == pytest.approx([20, 20], abs=0.15)


@pytest.mark.parametrize("rig", ["sim", "usrp", "vsg-scope", "vsg-analyser"])
def test_a_starting_plan_is_warned_of_nothing_that_it_could_mend(rig, tmp_path):
    assert not re.search("judged|overrange|amplifier,", check(tmp_path, *TWO, rig=rig).stderr)


def test_a_limit_can_be_dropped_everywhere(tmp_path):
    tight = (*ONE, COARSE, "sweep.input_dbm=[0,2,4]", "limits.aclr_db=45")
    baseline = run_in(tmp_path, *tight)

    def limited_by(*overrides):
        return json_of("analyze", baseline.path, *sets(*overrides))["best"][0]["limited_by"]

    assert (limited_by(), limited_by("limits.aclr_db=false")) == ("aclr", "evm")
    assert (limited_by("limits.evm_db=-35"), limited_by("limits.evm_db=False", "limits.aclr_db=37")) == (
        "aclr",
        "aclr",
    )
    assert limited_by("limits.evm_db=false", "limits.aclr_db=false") is None

    narrow = run_in(tmp_path, *tight, "analysis.spacing=5", "limits.aclr_db=false", name="narrow.h5")
    assert (narrow.warnings, narrow.best[0].unjudged, "ACLR" in answer(narrow)) == ([], (), False)
    assert "drops that limit" in command("compare", baseline.path, narrow.path).stdout
    skewed = (*tight, "simulation.source_imbalance.gain_db=0.2")
    assert not testbed.compare_runs(baseline, run_in(tmp_path, *skewed, name="1.h5")).passed
    assert testbed.compare_runs(
        baseline, run_in(tmp_path, *skewed, "limits.evm_db=false", name="2.h5")
    ).passed


def test_each_modulation_may_have_its_own_evm_limit(tmp_path):
    table = 'limits.evm_db={qpsk=-22, 64qam="-29 dB"}'
    run = run_in(tmp_path, *ONE, "sweep.modulations=qpsk,64qam", "sweep.input_dbm=[2,4,6]", table)
    assert [best.evm_db for best in run.best] == pytest.approx([-22, -29], abs=0.01)
    with pytest.raises(ValueError, match="has no limit for 16qam"):
        setup_in(tmp_path, "sweep.modulations=16qam", table)


@pytest.mark.parametrize("levels", ["[-10,-8,0,3,4,5]", "[-10,-8,5]"])
def test_a_flat_curve_with_a_wide_interval_does_not_tie_where_it_was_seen_to_miss(tmp_path, levels):
    plan = ("payload.blocks=40", "sweep.schemes=clipping,slm", f"sweep.input_dbm={levels}")
    run = run_in(tmp_path, *plan)
    limit_db = (run.analyze()[0].evm_db + run.analyze()[2].evm_db) / 2
    clipping, slm = testbed.open_log(run.path, [f"limits.evm_db={limit_db}"]).best
    assert clipping.output_high_dbm > slm.output_dbm > clipping.output_dbm + 10
    assert (clipping.tied_with, slm.tied_with) == ((), ())
