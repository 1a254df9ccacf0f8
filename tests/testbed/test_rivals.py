"""The rivals against a separate implementation's clean power, and on the bench."""

import numpy as np
import pytest

import testbed
from benchmarks.rivals import BACK_OFF_DB, CONDITIONS, GAIN_DB, bare_gains_db, driven
from testbed.paper import rivals
from testbed.paper.clean_power import AMPLIFIERS
from tests.testbed.helpers import command, json_of, report_text, run_in, sets
from waveforms import FrameFormat, Numerology, build_frame, measure_frame, papr_db


@pytest.mark.parametrize("scheme", BACK_OFF_DB)
def test_back_off_agrees_with_a_separate_numpy_implementation(scheme):
    blocks = driven(build_frame(FrameFormat(scheme, blocks=1500, numerology=Numerology(oversampling=5))))
    found = np.array([blocks.back_off_db(*condition) for condition in CONDITIONS])
    better_db = 0.24 if scheme == "tone-reservation" else 0  # by its solver
    assert found + better_db == pytest.approx(BACK_OFF_DB[scheme], abs=0.11)


def test_gains_at_256_subcarriers_agree_with_it_too():
    assert bare_gains_db(256, 50_000) == pytest.approx(GAIN_DB[256], abs=0.1)


@pytest.mark.parametrize(("amplifier", "drive_db"), [("rapp", -7.0), ("limiter", -4.0)])
def test_the_study_measures_as_the_receiver_does(amplifier, drive_db):
    frame = build_frame(FrameFormat("dft-s-ofdm", blocks=400, cfr_db=4))
    x = frame.samples * 10 ** (drive_db / 20)
    output = x * AMPLIFIERS[amplifier](abs(x) ** 2)
    found = measure_frame(np.tile(output, 2)[: len(x) + 2000], frame.sample_rate_hz, frame)
    expected = driven(frame, 4).at(amplifier, drive_db)
    assert (
        -10 * np.log10(found.power),
        found.evm_db,
        min(found.aclr_db(-1), found.aclr_db(1)),
    ) == pytest.approx((expected.back_off_db, expected.evm_db, expected.aclr_db), abs=0.08)


def test_a_limit_that_the_clean_signal_misses_has_no_back_off():
    blocks = driven(build_frame(FrameFormat("ofdm", blocks=20)), 4)
    assert blocks.back_off_db("rapp", -29.1) is None
    assert blocks.back_off_db("rapp", -15, 80) is None


def test_the_study_finds_the_best_threshold_and_charges_for_reserved_tones():
    spread, reserved = (rivals.study(rival, 64, 30_000, 1) for rival in ("dft-s-ofdm", "tone-reservation"))
    tight, loose = spread["conditions"]["linearised-45"], spread["conditions"]["rapp-30"]
    blocks = build_frame(FrameFormat("dft-s-ofdm", blocks=468, numerology=Numerology(oversampling=5)))
    every = {
        db: driven(blocks, db).back_off_db("limiter", -29.1, 45) or np.inf for db in np.arange(4.5, 6.6, 0.25)
    }
    assert (tight["cfr_db"], tight["back_off_db"]) == (
        min(every, key=every.get),
        pytest.approx(min(every.values())),
    )
    assert (loose["cfr_db"], loose["back_off_db"]) == (None, loose["plain_back_off_db"])
    assert reserved["conditions"]["rapp-30"]["back_off_db"] == pytest.approx(6.57 + 0.44, abs=0.08)


@pytest.mark.parametrize("rival", rivals.RIVALS)
def test_each_rival_is_studied_at_the_largest_size(rival, monkeypatch):
    monkeypatch.setattr(rivals, "_FEWEST_BLOCKS", 1)
    found = rivals.study(rival, max(rivals.SIZES), 1, 1)["conditions"].values()
    assert all(3 < each["back_off_db"] <= each["plain_back_off_db"] < 11 for each in found)


@pytest.mark.parametrize(
    ("scheme", "modulation", "option", "evm_db"),
    [
        ("dft-s-ofdm", "pi/2-bpsk", "shaping=true", None),
        ("tone-reservation", "16qam", "tones=[9,20,43]", None),
        ("ofdm", "16qam", "cfr_db=6", -24.9),
    ],
)
def test_a_generated_frame_is_measured(scheme, modulation, option, evm_db, tmp_path):
    overrides = sets(f"schemes.{scheme}.{option}", "waveform.guard=4", "waveform.side_information=signalled")
    command(
        "generate",
        "-o",
        tmp_path / "frame",
        "--scheme",
        scheme,
        "--modulation",
        modulation,
        "--blocks",
        100,
        *overrides,
    )
    path = tmp_path / "frame.sigmf-meta"
    found = json_of("measure", path, "--reference", path)
    assert found["ber"] == 0
    assert found["evm_db"] < -65 if evm_db is None else found["evm_db"] == pytest.approx(evm_db, abs=0.4)


def test_a_run_of_the_rivals_is_logged_and_reported(tmp_path):
    live = run_in(
        tmp_path,
        "payload.blocks=30",
        "waveform={guard=3, nulls=[32], side_information='blind'}",
        "sweep.schemes=ofdm,dft-s-ofdm,tone-reservation,reduced",
        "sweep.modulations=pi/2-bpsk,16qam",
        "sweep.input_dbm=[-12]",
        "schemes.reduced={type='ofdm', cfr_db=6}",
    )
    points = testbed.open_log(live.path).analyze()
    assert [point.evm_db for point in points] == [point.evm_db for point in live.analyze()]
    assert {point.ber for point in points} == {0}
    for modulation in ("pi/2-bpsk", "16qam"):
        ofdm, spread, reserved, reduced = (point for point in points if point.modulation == modulation)
        assert max(ofdm.evm_db, spread.evm_db, reserved.evm_db) < -50
        assert reduced.evm_db == pytest.approx(-24.9, abs=1)
        assert reserved.throughput_bit_per_s / ofdm.throughput_bit_per_s == pytest.approx(53 / 57)
    assert "Tone reservation" in report_text(live.path, drawn=("ccdf", "constellations"))


def test_a_file_is_reduced_and_its_evm_is_against_the_file_as_it_was(tmp_path):
    lines = np.random.default_rng(1).standard_normal(40_000).view(complex)
    np.save(tmp_path / "mine.npy", np.fft.ifft(lines * (np.abs(np.fft.fftfreq(20_000)) < 0.25)))
    table = '{type="file", path="mine.npy", rate_hz=2e6, bandwidth_hz=1e6'
    live = run_in(
        tmp_path,
        f"schemes.plain={table}}}",
        f"schemes.reduced={table}, cfr_db=7}}",
        "sweep.schemes=plain,reduced",
        "sweep.input_dbm=[-12]",
    )
    (tmp_path / "mine.npy").unlink()
    run = testbed.open_log(live.path)
    (plain, reduced), (before, after) = run.analyze(), (run.played(index).samples for index in (0, 1))
    error = after * np.vdot(before, before) / np.vdot(before, after) - before
    assert reduced.evm_db == pytest.approx(
        20 * np.log10(np.linalg.norm(error) / np.linalg.norm(before)), abs=0.1
    )
    assert reduced.evm_db == live.analyze()[1].evm_db
    assert plain.evm_db < -50
    assert 7 < papr_db(after) < 7.5 < 9.5 < papr_db(before)
    assert reduced.aclr_db > plain.aclr_db > 68  # the bench's floor, which a lower peak leaves further behind


def test_a_file_is_played_at_a_rate_that_holds_the_mask(tmp_path):
    lines = np.random.default_rng(1).standard_normal(16_000).view(complex)
    np.save(tmp_path / "mine.npy", np.fft.ifft(lines * (np.abs(np.fft.fftfreq(8000)) < 0.25)))
    run = run_in(
        tmp_path,
        'schemes.mine={type="file", path="mine.npy", rate_hz=2e6, bandwidth_hz=1e6}',
        "limits.mask={ranges=[{start_hz=1e6, stop_hz=4e6, bandwidth_hz=3e4, limit_dbr=-30}]}",
        "sweep.schemes=mine",
        "sweep.input_dbm=[-12]",
    )
    assert run.played(0).sample_rate_hz == 12e6  # 6e6 would serve the ACLR
