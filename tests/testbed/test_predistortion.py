import json
import shutil

import h5py
import numpy as np
import pytest

import testbed
from calibration import Predistorter, load_predistorter
from calibration.amplifiers import polynomial_terms
from calibration.learning import Learner
from captures.formats import read_samples
from captures.records import write_record
from testbed.config.predistortion import Predistortion
from testbed.figures.condition import condition_charts
from testbed.figures.inside import look_inside
from testbed.figures.predistortion import before_and_after, learning_curves
from testbed.offline.run import record_of
from testbed.offline.tables import conditions
from tests.testbed.helpers import command, json_of, setup_in
from tests.testbed.linearised import (
    DOHERTY,
    QUIET,
    TWINS,
    WIDE,
    WienerHammerstein,
    measure,
    run_case,
)
from waveforms.metrics import mean_power, papr_db

SHORT = ("payload.blocks=20", *TWINS)


def gains_db(plain, point):
    return point.aclr_db - plain.aclr_db, plain.evm_db - point.evm_db


@pytest.fixture(scope="module")
def learned(tmp_path_factory):
    """Two levels, plain and predistorted, on an amplifier without memory."""
    plan = (*SHORT, "sweep.input_dbm=[-1,0]", "simulation.amplifier.am_pm_deg=20")
    return measure(tmp_path_factory.mktemp("learned"), *plan)


@pytest.mark.parametrize(("method", "least_db"), [("polynomial", 59), ("direct", 67)])
def test_the_wideband_doherty_is_linearised(method, least_db, tmp_path):
    run = measure(
        tmp_path,
        *WIDE,
        *SHORT,
        *QUIET,
        DOHERTY,
        "predistortion.iterations=4",
        f"predistortion.method={method}",
    )
    plain, point = run.analyze()
    assert plain.aclr_db == pytest.approx(36, abs=0.5)
    assert point.aclr_db > least_db
    assert (plain.predistortion, point.predistortion) == (None, method)
    assert any("a bound" in note for note in point.warnings) == (method == "direct")
    assert method == "direct" or len(record_of(run, 1).predistorter.terms) > 100


def test_an_amplifier_that_is_none_of_our_models_is_linearised(tmp_path):
    points = measure(
        tmp_path, *WIDE, *SHORT, *QUIET, "predistortion.iterations=3", amplifier=WienerHammerstein()
    ).analyze()
    assert min(gains_db(*points)) > 22


def test_the_paths_response_is_left_alone_and_its_phase_beside_the_band_is_found(tmp_path):
    """An echo of half the signal, which turns the adjacent channels' phase, lies after a static amplifier."""
    amplifier = WienerHammerstein(before=(1,), after=(1, 0, 0.5j), tap_s=1e-6)
    run = measure(tmp_path, *SHORT, "sweep.input_dbm=-2", "predistortion.iterations=4", amplifier=amplifier)
    assert min(gains_db(*run.analyze())) > 24
    plain, played = (run.played(index).samples for index in (0, 1))
    assert mean_power(played - plain) < 0.01  # equalising the echo would take 0.25


def test_a_noisy_receiver_that_sees_no_adjacent_channel_still_teaches(tmp_path):
    narrow = ("receiver.sample_rate_hz=1.25e6", "simulation.noise_dbfs_per_hz=-115")
    plain, point = measure(tmp_path, *SHORT, *narrow, "simulation.amplifier.am_pm_deg=30").analyze()
    assert point.aclr_db is None
    assert point.evm_db < plain.evm_db - 16


def test_it_stays_small_without_memory_and_starts_from_the_last_level(learned):
    first, second = (record_of(learned, index) for index in (1, 3))
    assert len(second.predistorter.terms) == 9
    assert (first.learning.started_from, second.learning.started_from) == (None, 1)
    assert second.learning.evm_db[1] < first.learning.evm_db[1] - 11


def test_orders_that_the_plan_states_fix_the_size():
    tables = {}, {"order": 6, "taps": 2}, {"taps": 8, "size": "auto"}, {"size": "Fixed"}
    assert [Predistortion(**table).sizes_itself for table in tables] == [True, False, True, False]
    assert [Predistortion(method=name).iterations for name in ("polynomial", "Direct")] == [5, 10]


@pytest.mark.parametrize("method", ["polynomial", "direct"])
def test_a_resumed_run_equals_an_unbroken_one(method, tmp_path):
    plan = (
        "payload.blocks=10",
        "waveform.oversampling=5",
        "sweep.schemes=ofdm,slm",
        "sweep.output_dbm=[30,31]",
        "sweep.predistortion=true",
    )
    plan += ("predistortion.iterations=1", f"predistortion.method={method}")

    def stop(done, total, what):
        if done == 3:
            raise KeyboardInterrupt

    whole = measure(tmp_path, *plan, name="whole.h5")
    with pytest.raises(KeyboardInterrupt):
        measure(tmp_path, *plan, progress=stop)
    resumed = measure(tmp_path, *plan, resume=True)
    assert resumed.table() == whole.table()
    assert [record_of(resumed, index).learning.started_from for index in range(4)] == [None, None, 0, 1]
    assert [point.output_dbm for point in resumed.analyze()] == pytest.approx([30, 30, 31, 31], abs=0.04)


def test_a_learner_that_only_does_harm_leaves_the_plain_signal_and_a_warning(tmp_path, monkeypatch):
    correct = Learner.correct
    monkeypatch.setattr(Learner, "correct", lambda self, seen, step: correct(self, seen, -step))
    run = measure(tmp_path, *SHORT, "predistortion.method=direct")
    plain, point = run.analyze()
    assert (point.predistortion, record_of(run, 1).learning.kept) == ("none", 0)
    assert any("the plain signal was played" in note for note in point.warnings)
    assert np.array_equal(run.played(1).samples, run.played(0).samples)
    assert gains_db(plain, point) == pytest.approx((0, 0), abs=0.1)


@pytest.mark.parametrize("seed", [3, 34])
def test_no_point_is_silently_worse_than_its_twin_and_no_peak_passes_the_limit(seed, tmp_path):
    outcome = run_case(tmp_path, seed)
    assert outcome.silently_worse == []
    assert outcome.over_limit_db < 0


def test_crest_factor_reduction_lets_it_work_nearer_saturation(tmp_path):
    plan = (*SHORT, "schemes.cfr={type='ofdm', cfr_db=7}", "sweep.schemes=ofdm,cfr", "sweep.input_dbm=2")
    _, reduced, ofdm, both = measure(tmp_path, *plan, "predistortion.iterations=3").analyze()
    assert both.predistortion == "polynomial"
    assert both.aclr_db > max(reduced.aclr_db + 22, ofdm.aclr_db + 14)


def test_two_tones_whose_spectrum_is_nearly_all_empty_are_learned_on(tmp_path):
    np.save(tmp_path / "tones.npy", np.cos(0.05 * np.pi * np.arange(1000)) + 0j)
    # The band holds the third-order products. Or the EVM would be noise alone, and chance would decide what is kept.
    file = "schemes.tones={type='file', path='tones.npy', rate_hz=10e6, bandwidth_hz=1.6e6}"
    run = measure(tmp_path, file, "sweep.schemes=tones", "sweep.input_dbm=4", "sweep.predistortion=true")
    aclr_db = record_of(run, 0).learning.aclr_db
    assert aclr_db[-1] > aclr_db[0] + 18
    assert any("the very waveform that it learned" in note for note in run.analyze()[0].warnings)


def test_a_version_1_polynomial_gives_the_output_that_it_was_released_with():
    x, terms = np.exp(1j * np.arange(64.0) ** 2) * np.linspace(0.1, 2, 64), polynomial_terms(3, 2, 0, 2, 1, 1)
    count = np.arange(len(terms))
    output = Predistorter(terms, np.cos(count) * (1 + 0.5j) / (1 + count), 1.5, 3.0, 2)(x)
    released = [0.11901487 - 0.34860596j, 0.89574385 + 0.30504045j, 0.24362595 - 1.3884587j]
    assert output[[0, 31, 63]] == pytest.approx(released, rel=1e-6)


def test_the_report_shows_before_and_after(learned):
    names = [chart.name for chart in condition_charts(learned, conditions(learned)[0])]
    curves = before_and_after("curves", look_inside(learned, 1))
    learning = learning_curves(learned, [learned.point(1)])
    before, after = (line.y for line in curves.panels[1].marks)
    assert np.ptp(before) > 6
    assert np.ptp(after) < 1
    assert names[-2:] == ["predistortion-0", "learning"]
    assert learning.panels[0].marks[0].y == pytest.approx(record_of(learned, 1).learning.aclr_db)


def test_a_saved_predistorter_remakes_what_was_played_and_serves_another_file(learned, tmp_path):
    saved, folder = tmp_path / "dpd.h5", tmp_path
    assert json_of("predistorter", learned.path, "--point", 3, "-o", saved)["input_dbm"] == pytest.approx(0)
    for point, name in ((2, "plain"), (3, "played")):
        command("convert", learned.path, folder / f"{name}.sigmf-meta", "--point", point, "--played")
    command("predistort", folder / "plain.sigmf-meta", folder / "again.sigmf-meta", "--predistorter", saved)
    plain, played, again = (
        read_samples(folder / f"{n}.sigmf-meta").samples for n in ("plain", "played", "again")
    )
    assert papr_db(played) > papr_db(plain) + 0.5
    assert again / mean_power(again) ** 0.5 == pytest.approx(played / mean_power(played) ** 0.5, abs=1e-4)

    other = ("--scheme", "slm", "--blocks", 20, "--seed", 9, "--set", "waveform.oversampling=4")
    command("generate", "-o", folder / "other.sigmf-meta", *other)
    done = command(
        "predistort",
        folder / "other.sigmf-meta",
        folder / "out.sigmf-meta",
        "--predistorter",
        saved,
        "--json",
    )
    assert "resampled" in done.stderr
    drive = read_samples(folder / "out.sigmf-meta").samples
    drive *= 10 ** (json.loads(done.stdout)["input_dbm"] / 20) / mean_power(drive) ** 0.5
    amplifier = setup_in(tmp_path, "simulation.amplifier.am_pm_deg=20").bench.simulation.amplifier.build()
    np.save(folder / "output.npy", amplifier(drive))
    bands = ("--rate", "5MHz", "--bandwidth", "500kHz", "--spacing", "625kHz")
    assert json_of("measure", folder / "output.npy", *bands)["aclr_upper_db"] > 64


def test_saving_and_applying_refuse_with_the_cause(learned, tmp_path):
    saved = tmp_path / "dpd.h5"
    assert "points 1, 3" in command("predistorter", learned.path, "-o", saved, status=2).stderr
    assert (
        "without predistortion"
        in command("predistorter", learned.path, "--point", 0, "-o", saved, status=2).stderr
    )
    assert "is a log" in command("predistorter", learned.path, "-o", learned.path, "--force", status=2).stderr
    command("predistorter", learned.path, "--point", 1, "-o", saved)
    np.save(tmp_path / "white.npy", np.random.default_rng(1).standard_normal(2000).view(complex))
    apply = ("predistort", tmp_path / "white.npy", tmp_path / "out.npy", "--predistorter")
    assert "--rate" in command(*apply, saved, status=2).stderr
    assert "runs at 5e+06" in command(*apply, saved, "--rate", "20MHz", status=2).stderr
    assert "not a predistorter" in command(*apply, learned.path, "--rate", "1MHz", status=2).stderr
    assert "knows the amplifier over only" in command(*apply, saved, "--rate", "1MHz").stderr
    for key, value, words in (("max_papr_db", np.nan, "damaged"), ("format_version", 2, "upgrade")):
        with h5py.File(saved, "r+") as file:
            file.attrs[key] = value
        with pytest.raises(ValueError, match=words):
            load_predistorter(saved)


def test_a_log_with_a_version_1_predistorter_opens_reports_and_gives_it_up(learned, tmp_path):
    """Version 1 has three columns of terms, no record of the learning, and not the newer keys."""
    shutil.copy(learned.path, tmp_path / "old.h5")
    with h5py.File(tmp_path / "old.h5", "r+") as file:
        for point in (file["points/00001"], file["points/00003"]):
            terms = point["predistorter/terms"][:, :3]
            del point["learning"], point["predistorter/terms"]
            write_record(point["predistorter"], {"terms": terms})
    old = testbed.open_log(tmp_path / "old.h5")
    assert old.table() == learned.table()
    assert condition_charts(old, conditions(old)[0])[-1].name == "am"  # and none of predistortion
    command("predistorter", old.path, "--point", 3, "-o", tmp_path / "dpd.h5")
    assert load_predistorter(tmp_path / "dpd.h5")(old.played(2).samples) == pytest.approx(
        old.played(3).samples, abs=1e-5
    )


def test_aclr_corrected_for_noise_is_the_true_one_down_to_10_db_under_the_noise(tmp_path):
    plan = ("payload.blocks=40", "sweep.schemes=ofdm", "sweep.input_dbm=[-12,0]")
    true = measure(tmp_path, *plan, name="quiet.h5").analyze()[1]
    noisy = measure(tmp_path, *plan, "simulation.noise_dbfs_per_hz=-113")
    low, high = testbed.open_log(noisy.path, ["analysis.noise_correction=true"]).analyze()
    assert noisy.analyze()[1].aclr_db < true.aclr_db - 2
    assert high.aclr_db == pytest.approx(true.aclr_db, abs=0.3)
    assert low.aclr_db == pytest.approx(low.floor_aclr_db + 10, abs=0.1)
    assert [any("stops at 10 dB" in note for note in point.warnings) for point in (low, high)] == [
        True,
        False,
    ]
    assert (noisy.analyze()[1].aclr_correction, high.aclr_correction) == (None, "receiver noise")
