from dataclasses import replace

import numpy as np
import pytest

from waveforms import Channels, Frame, FrameFormat, Numerology, build_frame, papr_db, welch
from waveforms.frame import DATA
from waveforms.schemes import SCHEMES


@pytest.mark.parametrize("mode", ["known", "signalled", "blind"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_every_scheme_gets_the_same_payload_and_power_and_only_data_sets_the_peak(scheme, mode):
    frame = build_frame(FrameFormat(scheme, "qpsk", blocks=6, side_information=mode))
    data, plain = frame.format.data_subcarriers, build_frame(FrameFormat("ofdm", "qpsk", blocks=6))
    assert np.array_equal(frame.symbols[:, data], plain.symbols[:, data])
    assert np.count_nonzero(frame.symbols) == 6 * len(data)
    assert np.mean(np.abs(frame.samples) ** 2) == pytest.approx(1, abs=1e-6)
    bodies = np.abs(frame.samples.reshape(len(frame.format.layout), -1))[:, 100:].max(axis=1)
    assert bodies[frame.format.layout != DATA].max() < bodies[frame.format.layout == DATA].max()


def test_pilots_give_way_to_a_payload_with_lower_peaks_than_theirs():
    frame = build_frame(FrameFormat("clipping", blocks=4, options={"ratio": 0.8}))
    assert frame.format.pilot_amplitude < 1
    assert np.abs(frame.samples[100:1480]).max() < np.abs(frame.samples[1480:]).max()


@pytest.mark.parametrize(
    ("overlap", "expected_db"),
    [(0, [24.0, 29.3, 31.4, 33.7]), (4, [26.1, 41.6, 58.4, 71.7]), (6, [26.6, 48.0, 65.3, 78.6])],
)
def test_leakage_of_the_clean_loop_matches_a_separate_implementation(overlap, expected_db):
    numerology = Numerology(overlap=overlap)
    frame = build_frame(FrameFormat("ofdm", blocks=1000, numerology=numerology))
    spectrum = welch(frame.samples, 5e6, periodic=True)
    found = [
        Channels(5e5, 5e5 * s, numerology.centre_hz).aclr_db(spectrum, 1, 4e6) for s in (1, 1.11, 1.25, 1.5)
    ]
    assert found == pytest.approx(expected_db, abs=0.6)


def test_the_loop_has_no_seam():
    samples = build_frame(FrameFormat("ofdm", blocks=2)).samples
    power = np.abs(np.fft.fft(samples)) ** 2
    assert power[np.abs(np.fft.fftfreq(len(samples))) > 0.25].sum() < 1e-9 * power.sum()


def test_a_description_rebuilds_the_frame():
    numerology = Numerology(guard=3, nulls=(32,))
    frame = build_frame(FrameFormat("pts", "32qam", 5, numerology, {"parts": 4}), seed=9)
    again = Frame.from_description(frame.describe(), frame.samples)
    assert again.format == frame.format
    assert np.array_equal(again.symbols, frame.symbols)
    assert again.papr_db == pytest.approx(frame.papr_db, abs=2e-5)
    assert not frame.symbols[:, [0, 2, 32, 61]].any()
    assert papr_db(frame.samples) > frame.papr_db.mean()


def test_side_information_costs_air_time():
    known = FrameFormat("da-frfdm")
    slots = [len(replace(known, side_information=mode).layout) for mode in ("known", "blind", "signalled")]
    assert slots == [202, 202 + 12, 202 + 35 + 14]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Numerology(cp=4), "taper lies inside the cp"),
        (lambda: Numerology(guard=31), "fewer than 4"),
        (lambda: Numerology(nulls=(64,)), "nulls must be"),
        (lambda: FrameFormat(blocks=10**9), "the limit is"),
        (lambda: FrameFormat(options={"oversampling": 4}), "common to all schemes"),
        (lambda: FrameFormat.from_description({"format_version": 99}), "upgrade"),
    ],
)
def test_impossible_formats_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
