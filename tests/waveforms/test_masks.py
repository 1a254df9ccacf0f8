"""Mask margins against closed forms, on Gaussian noise of a known density."""

import math

import numpy as np
import pytest

from waveforms.frame import FrameFormat, build_frame
from waveforms.masks import MASKS, Mask, MaskRange, standard_mask
from waveforms.numerology import Numerology
from waveforms.spectrum import welch

RATE_HZ = 80e6
WLAN = standard_mask("wlan-ag")


def shaped(corners_mhz, levels_db, *, count=2**19, rate_hz=RATE_HZ, seed=0, ripple=0.0):
    """Noise whose density, in dBm/Hz, runs straight between corners; mirrored unless some are negative."""
    hz = np.fft.fftfreq(count, 1 / rate_hz)
    density = 10 ** (np.interp((hz if corners_mhz[0] < 0 else np.abs(hz)) / 1e6, corners_mhz, levels_db) / 10)
    density *= 1 + ripple * np.cos(2 * np.pi * hz / 312.5e3) * (np.abs(hz) < 8e6)
    white = np.random.default_rng(seed).standard_normal(2 * count).view(complex) / math.sqrt(2)
    return np.fft.ifft(white * np.sqrt(density * rate_hz * count)).astype(np.complex64)


def judged(mask, samples, rate_hz=RATE_HZ, usable_hz=math.inf, segment=4096):
    spectrum = welch(samples, rate_hz, segment, periodic=True, parts=20)
    return mask.judge(mask.resolved(spectrum, samples, periodic=True), usable_hz)


SHAPES = {
    "a corner": ([8, 8.5, 11, 30], [-60, -85, -85, -115], 5.0, (11, 12.5)),
    "a plateau": ([8, 8.5, 40], [-60, -103, -103], 3.0, (29.5, 40)),
    "parallel to the mask": ([8, 8.5, 11, 20, 30], [-60, -78, -78, -86, -98], -2.0, (10.9, 40)),
    # 1 dB over at its tip, but it falls by 0.9 dB to each edge of the 100 kHz band.
    "a hump": ([8, 8.5, 14, 15.5, 17], [-60, -110, -110, -83, -110], -0.565, (15.4, 15.6)),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_relative_margin_is_the_closed_form(shape):
    corners, levels, margin_db, (low, high) = SHAPES[shape]
    margin = judged(WLAN, shaped(corners, levels))
    assert margin.margin_db == pytest.approx(margin_db, abs=0.3)
    assert low <= abs(margin.offset_hz) / 1e6 <= high
    assert (margin.complete, margin.absolute, margin.notes) == (True, False, ())
    assert 10 * np.log10(margin.allowed.sum() / margin.found.sum()) == pytest.approx(margin.margin_db)


@pytest.mark.parametrize(("shape", "ripple"), [("a corner", 0), ("a plateau", 0), ("a corner", 0.4)])
def test_a_short_record_does_not_bias_it(shape, ripple):
    """0.8 ms, in which the highest band is 1.3 dB high. A cyclic prefix ripples the top by ±40 %."""
    corners, levels, margin_db, _ = SHAPES[shape]
    margin_db += 10 * math.log10(1 + ripple * np.sinc(100 / 312.5))
    found = [judged(WLAN, shaped(corners, levels, count=2**16, seed=k, ripple=ripple)) for k in range(16)]
    assert np.mean([margin.margin_db for margin in found]) == pytest.approx(margin_db, abs=0.3)


def test_the_ripple_of_a_frame_does_not_bias_it():
    """The prefix ripples the regrowth too, so many crests vie for the worst. The truth is from all payloads' mean."""
    wifi = FrameFormat("ofdm", blocks=400, numerology=Numerology(64, 16, 2, 4, 3.2e-6, 5, (5, 32)))
    found, power = [], 0.0
    for seed in range(48):
        drive = 0.8 * build_frame(wifi, seed).samples
        samples = 100 * drive / (1 + np.abs(drive) ** 4) ** 0.25
        found.append(judged(WLAN, samples).margin_db)
        power += np.abs(np.fft.fftshift(np.fft.fft(samples))).astype(float) ** 2
    width, below = round(len(power) / 800), np.cumsum(power)
    bands = below[width:] - below[:-width]
    mhz = np.abs(np.arange(len(bands)) + (width + 1 - len(power)) / 2) * 80 / len(power)
    margins_db = np.interp(mhz, [9, 11, 20, 30], [0, -20, -28, -40]) - 10 * np.log10(bands / bands.max())
    assert np.mean(found) == pytest.approx(margins_db[mhz > 9].min(), abs=0.2)


def test_a_spur_in_one_part_of_the_record_counts_in_full():
    samples = shaped([8, 8.5], [-60, -120], count=2**17)
    burst = np.exp(2j * np.pi * 25e6 / RATE_HZ * np.arange(4096)) * np.hanning(4096)
    samples[20_000:24_096] += burst * math.sqrt(10**-4.2 * 2**17 / np.sum(np.abs(burst) ** 2))
    spectrum = welch(samples, RATE_HZ, periodic=True, parts=20)
    spur_dbm = 10 * np.log10(spectrum.band_parts(25e6, 1e5).sum())
    assert WLAN.judge(spectrum).margin_db == pytest.approx(-10 - 34 - spur_dbm, abs=0.15)


@pytest.mark.parametrize("offset_hz", [-25e6, 14.0123e6, 33.337e6])
@pytest.mark.parametrize("segment", [256, 4096])
def test_a_spur_is_not_averaged_away_whatever_the_segment(offset_hz, segment):
    samples = shaped([8, 8.5], [-60, -120], count=2**17)
    limit_dbm = -10 + np.interp(abs(offset_hz), [11e6, 20e6, 30e6], [-20, -28, -40])
    samples += 10 ** ((limit_dbm + 2) / 20) * np.exp(2j * np.pi * offset_hz / RATE_HZ * np.arange(2**17))
    margin = judged(WLAN, samples, segment=segment)
    assert margin.margin_db == pytest.approx(-2, abs=0.15)
    assert margin.offset_hz == pytest.approx(offset_hz, abs=50e3)


@pytest.mark.parametrize(
    ("name", "corners", "levels", "margin_db", "where_mhz"),
    [
        ("nr-20", [9, 9.5, 11, 11.1], [-50, -68, -68, -100], -13 + 68 - 53.01, (10.1, 10.9)),
        ("nr-20", [9, 9.5, 15, 15.1], [-50, -69, -69, -100], -10 + 69 - 60, (11.5, 14.5)),
        ("nr-20", [9, 9.5], [-50, -88], -25 + 88 - 60, (30.5, 34.5)),
        ("nr-100", [49, 49.5, 51, 51.1], [-55, -67, -67, -100], -24 + 67 - 44.77, (50.015, 50.985)),
    ],
)
def test_an_absolute_margin_counts_each_measurement_bandwidth(name, corners, levels, margin_db, where_mhz):
    rate_hz = {"nr-20": 80e6, "nr-100": 320e6}[name]
    margin = judged(MASKS[name], shaped(corners, levels, rate_hz=rate_hz), rate_hz)
    assert margin.margin_db == pytest.approx(margin_db, abs=0.3)
    assert where_mhz[0] <= abs(margin.offset_hz) / 1e6 <= where_mhz[1]
    assert (margin.absolute, margin.complete) == (True, True)


def test_a_limit_in_dbc_and_on_one_side():
    samples = shaped([-5.01, -5, 5, 5.01], [-90, -60, -60, -100], count=2**17)  # 10 dBm
    for side, margin_db in (("lower", 0), ("upper", 10), ("both", 0)):
        margin = judged(Mask("", (MaskRange(6e6, 20e6, 1e6, (-40, -40), "dbc", side),)), samples)
        assert margin.margin_db == pytest.approx(margin_db, abs=0.15)
        assert (margin.offset_hz > 0) == (side == "upper")


def test_the_floor_lifts_the_limit_of_a_weak_signal():
    margin = judged(MASKS["wlan-ax-20"], shaped([8, 8.5], [-100, -119], count=2**17))
    assert margin.margin_db == pytest.approx(-53 + 119 - 60, abs=0.2)
    assert margin.absolute


def test_a_mask_wider_than_the_capture_is_judged_where_seen_and_says_so():
    samples = shaped([8, 8.5, 20, 20.1], [-60, -95, -95, -70])
    margin = judged(WLAN, samples, usable_hz=36e6)
    assert margin.margin_db == pytest.approx(35 - 20 - 8 * 6.95 / 9, abs=0.3)
    assert not margin.complete
    assert margin.notes == ("the mask reaches ±30.05 MHz, and is judged only where seen, to ±18 MHz",)
    unseen = judged(WLAN, samples, usable_hz=17e6)
    assert unseen.margin_db is None
    assert "outside the capture's usable ±8.5 MHz" in unseen.notes[0]


def test_what_cannot_be_measured_has_no_figure():
    samples = shaped([8, 8.5], [-60, -100], count=2**14)
    for margin in (WLAN.judge(welch(samples, RATE_HZ, 1024)), judged(WLAN, samples[:2000])):
        assert margin.margin_db is None
        assert "too short to resolve a band of 100 kHz" in margin.notes[0]
    assert judged(WLAN, 0 * samples).notes == ("no mask margin: there is no signal",)
    assert "rough" in judged(WLAN, samples).notes[0]


def test_the_curve_is_the_limit_as_a_density():
    spectrum = welch(shaped([8, 8.5], [-60, -100], count=2**17), RATE_HZ, parts=20)
    for name, at_mhz, expected_db in (
        ("wlan-ag", [0, -9, 10, -11, 20, 25, -35], [-60, -60, -70, -80, -88, -94, -100]),
        ("nr-20", [0, 10.5, -12, 20, -32, 35.5], [np.nan, -66.01, -70, -73, -85, np.nan]),
    ):
        offsets_hz, density = MASKS[name].curve(spectrum, 72e6)
        drawn_db = np.interp(np.array(at_mhz) * 1e6, offsets_hz, 10 * np.log10(density))
        assert drawn_db == pytest.approx(expected_db, abs=0.15, nan_ok=True)
        assert np.abs(offsets_hz).max() == 36e6


def test_the_emission_is_compared_with_the_receivers_noise():
    margin = judged(WLAN, shaped([8, 8.5], [-60, -103], count=2**17))
    noise = welch(shaped([0], [-110], count=2**19, seed=1), RATE_HZ)
    assert margin.over_noise_db(noise) == pytest.approx(7, abs=0.4)
