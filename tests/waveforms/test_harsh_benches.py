"""Our frame on benches that are far from clean."""

from functools import cache

import numpy as np
import pytest

from calibration.characterisation import characterise
from tests.harsh import band_noise, group_delay, looped, noise, offset, phase_walk, rapp
from tests.waveforms.benches import try_bench
from waveforms import FrameFormat, Numerology, ReceiveError, ReceiverOptions, build_frame, measure_frame
from waveforms.receiver import receive_unaided

RATE = 5e6
WIDE = {"subcarriers": 4096, "cp": 288, "overlap": 72, "guard": 410, "oversampling": 4}


@cache
def frame_of(scheme="slm", modulation="64qam", blocks=100, side="known", **grid):
    return build_frame(FrameFormat(scheme, modulation, blocks, Numerology(**grid), {}, side))


def measure(capture, sent, options=None, **more):
    return measure_frame(capture, sent.sample_rate_hz, sent, options, **more)


def test_the_per_block_equaliser_adds_no_error_of_its_own():
    sent = frame_of(blocks=20)
    assert measure(looped(sent.samples), sent, ReceiverOptions("per-block")).evm_db < -85


@pytest.mark.parametrize("side", ["known", "signalled"])
def test_the_per_block_equaliser_takes_out_neither_noise_nor_distortion(side):
    sent = frame_of("ofdm", "256qam", side=side)
    # A block's own gain takes the part of a clipped peak that is like the block: its PAPR over N.
    for capture, taken_db in (
        (looped(rapp(sent.samples, 8, 10)), 10 * np.log10(1 - 10**0.85 / 64)),
        (noise(looped(sent.samples), RATE, 5e5, 30), 0),
    ):
        per_block = measure(capture, sent, ReceiverOptions("per-block"))
        assert per_block.evm_db == pytest.approx(measure(capture, sent).evm_db + taken_db, abs=0.1)


def test_the_per_block_equaliser_follows_a_moving_echo():
    sent = frame_of()
    clean = looped(sent.samples)
    capture = noise(clean + offset(0.4 * looped(sent.samples, start=1224.3), RATE, 20), RATE, 5e5, 35)
    assert measure(capture, sent).evm_db > -14
    assert measure(capture, sent, ReceiverOptions("per-block")).evm_db == pytest.approx(-34.3, abs=0.4)


@pytest.mark.parametrize(
    ("scheme", "modulation", "side"),
    [("ofdm", "64qam", "signalled"), ("slm", "256qam", "signalled"), ("da-frfdm", "64qam", "blind")],
)
def test_phase_noise_costs_no_more_without_known_side_information(scheme, modulation, side):
    sent = frame_of(scheme, modulation, side=side)
    capture = phase_walk(looped(sent.samples, 1.03), RATE, -85)
    measured = measure(capture, sent)
    ici_db = 10 * np.log10((2 * np.pi * 1e4) ** 2 * 10**-8.5 * 128e-6 / 6)
    assert measured.evm_db == pytest.approx(ici_db, abs=0.7)
    assert (measured.bit_errors.errors <= 1, measured.warnings) == (True, ())
    unaided = receive_unaided(capture, RATE, sent.format)
    error_db = 10 * np.log10(np.mean(np.abs(unaided.symbols - sent.symbols[unaided.blocks]) ** 2))
    assert error_db == pytest.approx(measured.evm_db, abs=0.4)


@pytest.mark.parametrize("side", ["known", "signalled"])
@pytest.mark.parametrize(
    ("ppm", "carrier_hz", "rate_hz"), [(17, 28e9, 5e6), (-40, 40e9, 5e6), (40, 40e9, 15e6), (40, 1e9, 7.5e5)]
)
def test_any_carrier_offset_inside_the_capture(ppm, carrier_hz, rate_hz, side):
    sent = frame_of(blocks=40, side=side)
    slower_ppm = ((1 + ppm * 1e-6) * rate_hz / RATE - 1) * 1e6
    capture = looped(sent.samples, 1.15 * rate_hz / RATE, ppm=slower_ppm)
    measured = measure_frame(offset(capture, rate_hz, ppm * 1e-6 * carrier_hz) + 0.3, rate_hz, sent)
    assert measured.evm_db < (-70 if rate_hz > 1e6 else -55)
    assert measured.bit_errors.errors == 0
    assert measured.estimates.frequency_offset_hz == pytest.approx(ppm * 1e-6 * carrier_hz, abs=0.1)
    assert measured.estimates.clock_offset_ppm == pytest.approx(ppm, abs=0.1)
    assert measured.estimates.dc_dbc == pytest.approx(20 * np.log10(0.3), abs=0.02)
    if rate_hz == 15e6:
        assert measured.aclr_db(1) == pytest.approx(measure(sent.samples, sent).aclr_db(1), abs=0.1)


def test_a_stronger_signal_elsewhere_in_the_capture_is_passed_over():
    sent = frame_of(blocks=40)
    other = 3 * looped(frame_of("ofdm", "qpsk", 40).samples, start=999)
    capture = offset(looped(sent.samples), RATE, 6e5) + offset(other, RATE, -1.2e6)
    measured = measure(capture, sent)
    assert measured.estimates.frequency_offset_hz == pytest.approx(6e5, abs=0.5)
    assert measured.evm_db < -30  # the other leaks through the FFT's window


def test_a_signal_past_the_edge_of_the_capture_gets_no_figure():
    sent = frame_of(blocks=40)
    with pytest.raises(ReceiveError, match="past the capture's usable"):
        measure(offset(looped(sent.samples), RATE, 3e5), sent, usable_bandwidth_hz=1e6)


@pytest.mark.parametrize(("side", "ppm"), [("signalled", 20), ("known", -40)])
def test_a_wide_frame_with_a_clock_offset(side, ppm):
    sent = frame_of(blocks=36, side=side, symbol_duration_s=1 / 30e3, **WIDE)
    capture = offset(looped(sent.samples, ppm=ppm), sent.sample_rate_hz, 70e3)
    measured = measure(noise(capture, sent.sample_rate_hz, 3276 * 30e3, 40), sent)
    assert (measured.evm_db, measured.bit_errors.errors) == (pytest.approx(-40, abs=0.1), 0)


@pytest.mark.parametrize("offset_hz", [0, 300, 230e3, 255e3, 392e3, 1.5e6])
@pytest.mark.parametrize("dc_dbc", [-35, 5])
def test_dc_on_a_null_in_a_guard_or_in_the_adjacent_channel(offset_hz, dc_dbc):
    sent = frame_of(nulls=(32,), guard=6)
    measured = measure(offset(looped(sent.samples), RATE, offset_hz) + 10 ** (dc_dbc / 20), sent)
    assert measured.estimates.dc_dbc == pytest.approx(dc_dbc, abs=0.05)
    assert measured.evm_db < -70
    if offset_hz < 1e6:
        clean = measure(sent.samples, sent)
        assert [measured.aclr_db(side) for side in (-1, 1)] == pytest.approx(
            [clean.aclr_db(side) for side in (-1, 1)], abs=0.1
        )


@pytest.mark.parametrize("dropped", [1, 4, 25, 740])
def test_a_few_dropped_samples_end_the_measurement(dropped):
    sent = frame_of()
    capture = noise(np.delete(looped(sent.samples, 1.04), np.s_[50_300 : 50_300 + dropped]), RATE, 5e5, 40)
    measured = measure(capture, sent)
    assert (measured.evm_db, 60 < len(measured.sent) < 68) == (pytest.approx(-40, abs=0.3), True)


def test_a_burst_that_ends_inside_a_block_is_measured_up_to_there():
    sent = frame_of()
    capture = noise(np.r_[sent.samples[: 60 * 740 + 600], np.zeros(30_000)], RATE, 5e5, 40)
    assert measure(capture, sent).evm_db == pytest.approx(-40, abs=0.3)


def test_a_receiver_that_does_not_lock_on_its_pilots_gives_no_ber():
    sent = frame_of("ofdm", "1024qam", side="signalled")
    measured = measure(phase_walk(looped(sent.samples), RATE, -75), sent)
    assert measured.evm_db == pytest.approx(-25.7, abs=0.7)
    assert (measured.bit_errors, "did not lock" in measured.warnings[0]) == (None, True)


def ripple(x):
    return x + 0.15 * np.roll(x, 23)


def bend(x):
    return group_delay(x, RATE, 250e3, 0.5)


@pytest.mark.parametrize("response", [bend, ripple])
@pytest.mark.parametrize("where", ["after", "before", "both"])
def test_compression_is_free_of_the_linear_response(response, where):
    sent = frame_of("da-frfdm-exhaustive")
    drive = sent.samples if where == "after" else response(sent.samples)
    amplified = rapp(drive, 5)
    output = amplified if where == "before" else response(amplified)
    curves = characterise(*measure(looped(output), sent).at_frame_rate(sent))
    path_db = 10 * np.log10(np.mean(np.abs(output) ** 2) / np.mean(np.abs(amplified) ** 2))
    assert curves.compression_dbm(1) - path_db == pytest.approx(5 + 5 * np.log10(1 - 10**-0.2), abs=0.08)
    assert np.abs(curves.phase_deg[curves.input_dbm > -10]).max() < 0.5


@pytest.mark.parametrize("seed", range(8))
def test_everything_at_once_against_a_receiver_that_is_told_it(seed):
    outcome = try_bench(seed)
    assert outcome.evm_db == pytest.approx(outcome.told_evm_db, abs=0.5), outcome
    assert not outcome.decodable or outcome.ber < 2e-3, outcome


@pytest.mark.parametrize("blocks", [3, 5, 10])
@pytest.mark.parametrize("offset_hz", [0, 1000])
def test_two_pilots_are_enough_for_a_short_frame(blocks, offset_hz):
    sent = build_frame(FrameFormat("slm", blocks=blocks, side_information="signalled"), 3)
    clean = offset(looped(sent.samples, 2.2, 0.37 * len(sent.samples)), RATE, offset_hz) + 0.02
    assert [measure(noise(clean, RATE, 5e5, 30, seed), sent).bit_errors.errors for seed in range(4)] == [
        0
    ] * 4


def tilt(x):
    return np.fft.ifft(np.fft.fft(x) * 10 ** (np.clip(np.fft.fftfreq(len(x)) / 0.05, -3, 3) * 1.5 / 20))


def tones(count):
    lines = np.zeros(32_768, complex)
    lines[(np.arange(count) - count // 2) * (3200 // count)] = np.exp(
        2j * np.pi * np.random.default_rng(1).random(count)
    )
    return np.fft.ifft(lines, norm="forward") / count**0.5


@pytest.mark.parametrize("response", [bend, tilt, ripple])
@pytest.mark.parametrize(
    "drive", [np.tile(band_noise(1024, 0.1, 1), 32), tones(64), tones(16)], ids=["short", "64", "16"]
)
def test_compression_of_few_spectral_lines_is_right_or_withheld(drive, response):
    amplified = rapp(drive, 4)
    output = response(amplified)
    curves = characterise(drive, output * np.linalg.norm(amplified) / np.linalg.norm(output))
    if len(np.flatnonzero(np.abs(np.fft.fft(drive)) > 1)) > 16 or not curves.is_unsure(1):
        assert curves.compression_dbm(1) == pytest.approx(4 + 5 * np.log10(1 - 10**-0.2), abs=0.25)


def test_noise_and_fading_invent_no_compression():
    drive = frame_of("ofdm", blocks=40).samples
    for seed in range(10):
        assert characterise(drive, noise(drive, RATE, 5e5, 4, seed)).compression_dbm(1) is None
        assert (
            characterise(drive, drive + offset(np.roll(drive, 50), RATE, 500 + seed)).compression_dbm(1)
            is None
        )


@pytest.mark.parametrize("offset_hz", [20, 850, 1e5])
def test_strong_lo_leakage_is_taken_out_or_named(offset_hz):
    sent = frame_of(blocks=40)

    def with_leakage(amplitude):
        capture = offset(looped(sent.samples) + amplitude, RATE, offset_hz) + 0.1
        return measure(noise(capture, RATE, 5e5, 35), sent)

    measured = with_leakage(0.9)
    assert (measured.power, measured.evm_db) == (pytest.approx(1, abs=0.005), pytest.approx(-35, abs=0.25))
    with pytest.raises(ReceiveError, match="LO leakage is stronger"):
        with_leakage(5)
