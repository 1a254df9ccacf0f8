"""A capture against a reference that is not our frame."""

import numpy as np
import pytest

from calibration.fitting import fit_model
from tests.harsh import band_noise, group_delay, looped, noise, offset, phase_walk, rapp
from waveforms import Channels, Numerology, ReceiveError, ReceiverOptions, align
from waveforms.loops import Loop
from waveforms.receiver.plain import measure_loop
from waveforms.receiver.sighting import Likeness

X = band_noise(20_000, 0.2, 1)
Y = rapp(X, 6)


def one_gain_nmse_db(output, drive):
    return 10 * np.log10(
        1 - abs(np.vdot(drive, output)) ** 2 / np.vdot(drive, drive).real / np.vdot(output, output).real
    )


def burst(samples, delay=37.3, ppm=0.0):
    return looped(np.pad(samples, 200), 1, 200 - delay - 200, ppm)[200:]


def as_loop(capture, samples=X):
    loop = Loop.of(samples, 1e6, 2e5)
    likeness = Likeness(loop.samples, 1e6, 2e5)
    return measure_loop(capture, 1e6, loop, likeness, Numerology(), ReceiverOptions(), Channels(2e5, 2.5e5))


@pytest.mark.parametrize("scale", [1e-7, 3e4])
@pytest.mark.parametrize(
    ("ppm", "cycles", "dc_dbc"),
    [(0, 0, -18), (20, 0, -60), (-40, 1e-3, 6), (40, 0.07, -25), (150, -0.28, -10)],
)
def test_every_offset_is_reported_and_leaves_the_true_pair(ppm, cycles, dc_dbc, scale):
    dc = 10 ** (dc_dbc / 20) * Y.std() * np.exp(2j)
    aligned = align(scale * (offset(burst(Y, ppm=ppm), 1, cycles) + dc), X)
    assert aligned.nmse_db == pytest.approx(one_gain_nmse_db(Y, X), abs=0.03)
    assert aligned.clock_offset_ppm == pytest.approx(ppm, abs=0.1)
    assert aligned.cycles_per_sample == pytest.approx(cycles, abs=1e-8)
    assert aligned.dc / scale == pytest.approx(dc, abs=2e-4)
    assert (aligned.phase_drift_deg < 0.02, aligned.broken) == (True, False)
    assert fit_model(aligned.reference, aligned.capture / scale, "rapp").nmse_db < -60


def test_drift_and_lo_leakage_are_taken_out():
    drift_rad = 0.4 * np.cos(2 * np.pi * 3 * np.arange(len(Y)) / len(Y))
    aligned = align(offset((Y + 0.05) * np.exp(1j * drift_rad), 1, 0.01), X)
    assert aligned.phase_drift_deg == pytest.approx(np.degrees(drift_rad.std()), abs=0.2)
    assert abs(aligned.leakage) == pytest.approx(0.05, abs=3e-4)
    assert aligned.nmse_db == pytest.approx(one_gain_nmse_db(Y, X), abs=0.06)


def test_an_sdrs_phase_noise_is_followed():
    aligned = align(phase_walk(Y, 2.5e6, -85), X)
    assert one_gain_nmse_db(phase_walk(Y, 2.5e6, -85), X) > -22
    assert fit_model(aligned.reference, aligned.capture, "rapp").nmse_db < -37


def test_noise_and_a_linear_response_stay_in_the_pair():
    for spoilt in (noise(Y, 1, 0.2, 15), group_delay(Y, 1, 0.1, 0.5)):
        aligned = align(offset(spoilt, 1, 0.002), X)
        assert aligned.nmse_db == pytest.approx(one_gain_nmse_db(spoilt, X), abs=0.06)


@pytest.mark.parametrize(
    ("capture", "reference", "delay"),
    [
        (Y[5000:7000], X, -5000),
        (Y, X[11_000:12_500], 11_000),
        (np.roll(Y, 6000), X, 6000),
        (np.r_[band_noise(50_000, 0.2, 2), Y[:9000]], X, 50_000),
        (Y[:100], X[:100], 0),
    ],
    ids=["excerpt", "excerpt as reference", "looped", "after another signal", "tiny"],
)
@pytest.mark.parametrize("cycles", [0, 0.02])
def test_records_that_share_only_a_part(capture, reference, delay, cycles):
    aligned = align(offset(capture, 1, cycles), reference)
    assert (aligned.delay_samples, aligned.broken) == (pytest.approx(delay, abs=0.05), False)
    assert aligned.nmse_db < -21


TIME = np.arange(8000)


@pytest.mark.parametrize(
    "reference",
    [
        np.cos(0.11 * TIME) + 0j,
        np.exp(0.3j * TIME) + 0.5 * np.exp(0.41j * TIME),
        np.convolve(abs(TIME - 3000) < 900, np.hanning(81) / 40, "same") + 0j,
        np.exp(0.1j * np.pi * (TIME - 4000) ** 2 / 8000),
        band_noise(8000, 1.0, 3),
        band_noise(8000, 0.2, 3) * (TIME % 2000 < 500),
        band_noise(8000, 0.01, 3) * np.exp(1j * TIME),
    ],
    ids=["two tones", "two tones aside", "pulse", "chirp", "whole band", "packets", "narrow and aside"],
)
@pytest.mark.parametrize("cycles", [0, 0.003])
def test_references_of_other_shapes(reference, cycles):
    output = noise(rapp(reference, 5), 1, 1, 45)
    aligned = align(offset(np.r_[np.zeros(50), output], 1, cycles) + 0.02, reference)
    assert aligned.nmse_db == pytest.approx(one_gain_nmse_db(output, reference), abs=0.4)


@pytest.mark.parametrize("dropped", [1, 7, 364])
def test_dropped_samples_end_the_pair(dropped):
    aligned = align(noise(np.delete(Y, np.s_[13_000 : 13_000 + dropped]), 1, 0.2, 45), X)
    assert (aligned.broken, aligned.span.start, 12_300 < aligned.span.stop <= 13_000) == (True, 0, True)
    assert aligned.nmse_db == pytest.approx(one_gain_nmse_db(Y[aligned.span], X[aligned.span]), abs=0.3)
    with pytest.raises(ReceiveError, match="samples are dropped"):
        as_loop(np.delete(looped(Y, 1.05), np.s_[13_000 : 13_000 + dropped]))


def test_swapped_i_and_q_are_named_and_another_signal_is_not_taken_for_that():
    for measure in (lambda capture: align(capture, X), as_loop):
        with pytest.raises(ReceiveError, match="I and Q are swapped"):
            measure(1j * np.conj(offset(looped(Y), 1, 0.01)))
        with pytest.raises(ReceiveError, match="does not"):
            measure(band_noise(23_000, 0.2, 9))


def test_a_looped_file_gets_the_same():
    clean = as_loop(looped(Y))
    harsh = as_loop(offset(looped(Y, ppm=-40), 1, 0.21) + Y.std())
    assert harsh.evm_db == pytest.approx(clean.evm_db, abs=0.02)
    assert harsh.estimates.dc_dbc == pytest.approx(0, abs=0.02)
    assert harsh.estimates.clock_offset_ppm == pytest.approx(-40, abs=0.1)
    assert harsh.estimates.frequency_offset_hz == pytest.approx(2.1e5, abs=0.02)


def two_carriers(share, apart):
    return offset(band_noise(20_000, share, 4), 1, apart / 2) + offset(
        band_noise(20_000, share, 5), 1, -apart / 2
    )


@pytest.mark.parametrize("cycles", [0, 0.004])
@pytest.mark.parametrize("delay", [100, 101, 102.4])
@pytest.mark.parametrize(
    "reference", [two_carriers(0.04, 0.285), two_carriers(0.01, 0.11)], ids=["wide", "narrow"]
)
def test_two_carriers_are_not_aligned_a_beat_apart(reference, delay, cycles):
    output = rapp(reference, 9)
    aligned = align(offset(looped(output, 1.01, -delay), 1, cycles), reference)
    assert aligned.delay_samples == pytest.approx(delay, abs=0.02)
    assert aligned.nmse_db == pytest.approx(one_gain_nmse_db(output, reference), abs=0.1)


@pytest.mark.parametrize("cycles", [0, 1e-5, 0.01])
@pytest.mark.parametrize(
    "reference", [1 + 0.3 * X.real + 0j, X + 2 * offset(1 + 0 * X, 1, 0.05)], ids=["AM", "pilot"]
)
def test_a_strong_line_does_not_hide_the_delay(reference, cycles):
    output = rapp(reference, 12)
    aligned = align(offset(np.roll(output, 8000), 1, cycles), reference)
    assert aligned.delay_samples == pytest.approx(8000, abs=0.05)
    assert aligned.nmse_db == pytest.approx(one_gain_nmse_db(output[:12_000], reference[:12_000]), abs=0.3)


def test_of_several_loops_a_whole_one_is_taken():
    reference = X * (np.arange(len(X)) < 4000)
    for start in (7000.3, 7001.0, 7001.6, 7002.2):
        span = align(looped(rapp(reference, 6), 3.3, start), reference).span
        assert span.stop - span.start == len(X)


def test_a_rate_that_is_a_little_wrong_is_followed_or_refused():
    aligned = align(looped(Y, 1, 0, ppm=977), X)
    assert (aligned.clock_offset_ppm, aligned.broken) == (pytest.approx(977, abs=0.2), False)
    with pytest.raises(ReceiveError, match="rate"):
        align(looped(Y, 1, 0, ppm=20_000), X)


@pytest.mark.parametrize("cycles", [0, 1e-3])
def test_a_chirp_in_silence_is_placed_by_its_ends(cycles):
    chirp = np.exp(0.1j * np.pi * (TIME - 4000) ** 2 / 8000)
    aligned = align(offset(noise(np.pad(chirp, 500), 1, 1, 40), 1, cycles), chirp)
    assert (aligned.delay_samples, aligned.broken) == (pytest.approx(500, abs=4), False)
    assert aligned.nmse_db == pytest.approx(-40, abs=0.2)
