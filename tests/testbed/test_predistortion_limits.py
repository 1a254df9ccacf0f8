"""Where predistortion cannot see, or gains one figure at the cost of another, it holds back or says so."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import testbed
from calibration import Predistorter, load_predistorter
from calibration.amplifiers import polynomial_terms
from calibration.learning import Learner
from calibration.predistortion import save_predistorter
from testbed.figures.condition import condition_charts
from testbed.live.preflight import Preflight
from testbed.live.scores import Score
from testbed.offline.point import Point
from testbed.offline.tables import conditions
from testbed.offline.twins import flag_worse_twins
from tests.testbed.helpers import command, json_of, setup_in
from tests.testbed.linearised import TWINS, measure
from waveforms.loops import Loop
from waveforms.metrics import mean_power
from waveforms.spectrum import Channels

BRIEF = ("payload.blocks=10", *TWINS, "predistortion.iterations=2")


def says(point, words):
    return any(words in note for note in point.warnings)


def noise(count, width, seed=1):
    lines = np.random.default_rng(seed).standard_normal(2 * count).view(complex)
    samples = np.fft.ifft(lines * (abs(np.fft.fftfreq(count)) < width / 2))
    return samples / mean_power(samples) ** 0.5


def rapp(x, saturation):
    return x / (1 + (abs(x) / saturation) ** 4) ** 0.25


@pytest.mark.parametrize("method", ["polynomial", "direct"])
def test_error_is_not_pushed_out_of_a_narrow_receivers_view(method, tmp_path):
    narrow = ("receiver.sample_rate_hz=0.8e6", "sweep.input_dbm=5", "sweep.predistortion=true")
    run = measure(tmp_path, *BRIEF, *narrow, f"predistortion.method={method}")
    power = abs(np.fft.fft(rapp(run.played(0).samples, 10**0.25))) ** 2
    hz = np.fft.fftfreq(len(power), 1 / 5e6)
    main, *sides = (power[abs(hz - centre) < 250e3].sum() for centre in (0, -625e3, 625e3))
    assert 10 * np.log10(main / max(sides)) > 39  # 33 without predistortion
    assert says(run.analyze()[0], "outside the capture")
    if method == "polynomial":
        assert "outside the capture" in command("predistorter", run.path, "-o", tmp_path / "dpd.h5").stderr


def test_a_mask_that_passes_plain_is_not_given_up(tmp_path):
    mask = (
        "limits.mask={name='far', ranges=[{start_hz=1.2e6, stop_hz=1.8e6, bandwidth_hz=30e3, limit_dbr=-58}]}"
    )
    plain, point = measure(
        tmp_path, *BRIEF, "sweep.input_dbm=4", "predistortion.iterations=3", mask
    ).analyze()
    assert min(plain.mask_margin_db, point.mask_margin_db) > 3
    assert point.aclr_db > plain.aclr_db + 3


def test_doubts_follow_the_scatter_and_name_what_fell():
    steady = np.full(9, 20.0)
    plain = Score(-20, (30, 30), (60, 60), 12.0, replicates_db={"EVM": steady})
    better = replace(plain, evm_db=-22, replicates_db={"EVM": steady + 2})
    assert better.doubts(plain) == []
    (note,) = replace(better, replicates_db={"EVM": steady + 2 + [0, *[0.4, -0.4] * 4]}).doubts(plain)
    assert "under 3.2 dB in EVM" in note
    alternate, mask = replace(better, alternates_db=(61, 50), mask_db=5.0).doubts(plain)
    assert "by 10.0 dB" in alternate
    assert "from 12.0 to 5.0" in mask
    assert [replace(better, mask_db=left_db).beats(plain) for left_db in (5.0, 2.0)] == [True, False]


def test_a_point_worse_than_its_own_twin_is_warned_of():
    same = {"index": 0, "scheme": "ofdm", "modulation": "qpsk", "frequency_hz": 1e9, "level_dbm": 0}
    plain = Point(**same, kind="sweep", repeat=0, predistorted=False, evm_db=-30)
    point = replace(plain, predistorted=True, predistortion="polynomial", evm_db=-28)
    points = flag_worse_twins([plain, point, replace(plain, repeat=1, evm_db=-27), replace(point, repeat=1)])
    assert [says(each, "EVM by 2.00 dB") for each in points] == [False, True, False, False]
    assert points[3].warnings == ()


def test_a_compressed_level_ends_the_same_whatever_came_before(tmp_path):
    plan = (*BRIEF, "sweep.predistortion=true")
    cold, warm = (
        measure(tmp_path, *plan, f"sweep.input_dbm={levels}", force=True).analyze()[-1]
        for levels in (4, [0, 4])
    )
    assert (warm.aclr_db, warm.evm_db) == pytest.approx((cold.aclr_db, cold.evm_db), abs=0.1)


def test_the_report_compares_like_with_like_and_names_a_tuned_setting(tmp_path):
    tuned = ("schemes.cfr={type='ofdm', tune={cfr_db=[9]}}", "sweep.schemes=cfr", "sweep.predistortion=true")
    run = measure(tmp_path, *BRIEF, *tuned, "simulation.noise_dbfs_per_hz=-118")
    corrected = testbed.open_log(run.path, ["analysis.noise_correction=true"])
    assert corrected.analyze()[0].aclr_db > run.analyze()[0].aclr_db + 2
    *_, chart, learning = condition_charts(corrected, conditions(corrected)[0])
    assert f"ACLR {run.analyze()[0].aclr_db:.1f} dB" in chart.legend[1].label
    assert "cfr_db=9" in chart.caption
    assert "correction for noise" in chart.caption
    assert "correction for noise" in learning.caption


def test_a_file_that_is_its_own_reverse_is_known():
    tones = np.exp(2j * np.pi * np.outer(np.arange(1000), [-31, 7, 40]) / 1000)
    files = tones[:, :2] @ [1, 0.5j], np.roll(tones.sum(axis=1), 77), noise(1000, 0.1)
    assert [Loop(each, 1.0, 0.1).is_own_reverse for each in files] == [True, True, False]


def test_a_direct_correction_is_the_same_in_each_repeat_of_a_short_file():
    wanted = np.tile(noise(500, 0.1), 4)
    learner = Learner(wanted, Channels(0.1, 0.125), 0.8)
    seen = learner.observe(wanted, rapp(wanted, 3) + 0.01 * noise(2000, 1, seed=2), 0.0)
    change = learner.correct(seen, 0.8) - wanted
    assert mean_power(change - np.roll(change, 500)) < 1e-3 * mean_power(change)


def test_fit_tells_what_its_constraint_costs_and_which_options_it_ignores(tmp_path):
    x = noise(4000, 0.2)
    np.save(tmp_path / "in.npy", x)
    np.save(tmp_path / "out.npy", rapp(x, 3) + 0.35j * np.roll(rapp(x, 3), 1) + 3e-4 * noise(4000, 1, seed=2))
    fit = (
        "fit",
        tmp_path / "out.npy",
        "--reference",
        tmp_path / "in.npy",
        "-o",
        tmp_path / "m.h5",
        "--force",
    )
    assert "--unconstrained reaches" in command(*fit, "--taps", 5, "--cross-taps", 2).stderr
    ignored = command(*fit, "--model", "rapp", "--unconstrained", "--taps", 3).stderr
    assert "ignored with --model rapp: --taps, --unconstrained" in ignored


@pytest.mark.parametrize("key", ["size=auto", "method=direct"])
def test_orders_stated_to_no_effect_are_warned_of(key, tmp_path):
    setup = setup_in(tmp_path, *BRIEF, "predistortion.order=3", f"predistortion.{key}")
    assert says(Preflight(setup, mock=False), "predistortion.order")


@pytest.fixture
def saved(tmp_path):
    terms = polynomial_terms(2, 1)
    save_predistorter(tmp_path / "dpd.h5", Predistorter(terms, np.array([1.25, 0, 0j]), 1.125, 6.0))
    return tmp_path / "dpd.h5"


def test_predistort_prints_the_peak_between_the_samples(saved, tmp_path):
    np.save(tmp_path / "in.npy", np.cos(np.pi / 2 * (np.arange(64) + 0.5)) + 0j)  # all of one size
    files = tmp_path / "in.npy", tmp_path / "out.npy"
    figures = json_of("predistort", *files, "--rate", "1MHz", "--predistorter", saved)
    assert (figures["papr_db"], figures["plain_papr_db"]) == pytest.approx((3.01, 3.01), abs=0.01)


def test_a_changed_bit_or_a_missing_value_in_a_predistorter_file_is_named(saved):
    whole = saved.read_bytes()
    for value in (1.25, 1.125):  # a coefficient, and an attribute
        damaged = bytearray(whole)
        damaged[whole.index(np.float64(value).tobytes()) + 5] ^= 1
        saved.write_bytes(damaged)
        with pytest.raises(ValueError, match="not a readable predistorter"):
            load_predistorter(saved)
    saved.write_bytes(whole)
    with h5py.File(saved, "r+") as file:
        del file.attrs["max_amplitude"]
    with pytest.raises(ValueError, match="it has no max_amplitude"):
        load_predistorter(saved)
