import json
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.rivals import BINS, error_db, least_error, over_bound_db
from waveforms import Frame, FrameFormat, Numerology, build_frame, measure_frame, papr_db, random_symbols
from waveforms.crest import before_cfr, reduce_crest, reduce_loop
from waveforms.frame import DATA, data_blocks
from waveforms.loops import Loop
from waveforms.metrics import db, mean_power
from waveforms.schemes import SCHEMES
from waveforms.search.reference import oversample


def test_the_bound_is_that_of_cvxpy():
    """Recorded from Clarabel: the least ‖e‖ with |x + F·e| ≤ 1.7."""
    rows = oversample(random_symbols("64qam", (3, 64), 1), 4)
    best = least_error(rows, BINS, 1.7)
    assert [db(mean_power(error)) for error in best - rows] == pytest.approx(
        [-23.0152, -15.0417, -24.5588], abs=2e-4
    )
    assert abs(best).max() == pytest.approx(1.7, abs=2e-5)


@pytest.mark.parametrize("threshold_db", [5.5, 7.5])
def test_the_peak_is_near_the_least_possible_at_that_evm(threshold_db):
    _, ours_db, bound_db = over_bound_db(oversample(random_symbols("64qam", (100, 64), 1), 10), threshold_db)
    assert 0 < ours_db - bound_db < 0.15


@pytest.mark.parametrize("scheme", SCHEMES)
def test_it_changes_only_the_active_subcarriers_and_keeps_their_gain(scheme):
    numerology = Numerology(guard=4, nulls=(32,), oversampling=5)
    frame = build_frame(FrameFormat(scheme, blocks=10, numerology=numerology))
    plain, reduced = (
        data_blocks(replace(frame.format, cfr_db=cfr_db), frame.symbols, frame.side_info)
        for cfr_db in (None, 4)
    )
    assert papr_db(reduced) < min(5.1, papr_db(plain) - 0.5)
    assert np.vdot(plain, reduced) / np.vdot(plain, plain) == pytest.approx(1, abs=1e-5)
    before, after = (
        np.delete(np.fft.fft(x, norm="forward"), numerology.bins, axis=1) for x in (plain, reduced)
    )
    kept = np.vdot(before, after) / np.vdot(before, before) if scheme == "clipping" else 0  # its own splatter
    assert db(mean_power(after - kept * before)) < -150


def test_the_threshold_is_over_the_rms_of_all_blocks_together():
    rows = oversample(random_symbols("64qam", (2, 64), 1), 10) * np.array([[1], [0.1]])
    reduced = reduce_crest(rows, BINS, 8)
    assert error_db(reduced[1], rows[1]) < -120
    assert error_db(reduced[0], rows[0]) > -30


@pytest.mark.parametrize("oversampling", [2, 3])
def test_peaks_between_the_samples_are_reduced_too(oversampling):
    rows = oversample(random_symbols("64qam", (200, 64), 1), oversampling)
    reduced = np.fft.fft(reduce_crest(rows, BINS, 6))[:, BINS]
    assert papr_db(oversample(reduced, 16)) < 6.7


@pytest.mark.parametrize("mode", ["known", "signalled", "blind"])
def test_its_error_is_the_evm_and_only_data_sets_the_peak(mode):
    sent = build_frame(FrameFormat("da-frfdm", "qpsk", 60, side_information=mode, cfr_db=2))
    frame = Frame.from_description(json.loads(json.dumps(sent.describe())), sent.samples)
    assert frame.papr_db == pytest.approx(sent.papr_db, abs=1e-4)
    assert sent.papr_db.max() < 3.9
    peaks = abs(sent.samples.reshape(len(sent.format.layout), -1))[:, 100:].max(axis=1)
    assert peaks[sent.format.layout != DATA].max() < peaks[sent.format.layout == DATA].max()
    found = measure_frame(np.tile(sent.samples, 2)[: len(sent.samples) + 2000], sent.sample_rate_hz, frame)
    ideal = frame.format.make_scheme().modulate(frame.symbols, frame.side_info)
    expected_db = error_db(data_blocks(frame.format, frame.symbols, frame.side_info), ideal)
    assert (found.evm_db, found.bit_errors.errors) == (pytest.approx(expected_db, abs=0.1), 0)


def test_only_a_frame_with_it_needs_the_new_format_version():
    plain, reduced = FrameFormat().describe(), FrameFormat(cfr_db=7).describe()
    assert (plain["format_version"], "cfr_db" in plain) == (1, False)
    assert (reduced["format_version"], reduced["cfr_db"]) == (2, 7)


@pytest.mark.parametrize("cfr_db", [-1, 21, float("nan"), True, "7"])
def test_a_bad_threshold_is_refused(cfr_db):
    with pytest.raises(ValueError, match="cfr_db must be a number from 0 to 20"):
        FrameFormat(cfr_db=cfr_db)


@pytest.mark.parametrize("count", [20_000, 20_001])
def test_a_loop_keeps_its_band_and_its_original(count):
    inside = abs(np.fft.fftfreq(count)) <= 0.25
    loop = Loop.of(np.fft.ifft(random_symbols("gaussian", count, 1) * inside), 2e6, 1e6)
    reduced = reduce_loop(loop, 7)
    assert papr_db(reduced.at_rate(16e6).samples) < 7.6 < 9.5 < papr_db(loop.samples)
    assert db(mean_power(reduced.spectrum[~inside]) / mean_power(reduced.spectrum[inside])) < -125
    assert before_cfr(reduced) is loop is before_cfr(reduce_loop(loop, None))
    backwards = reduced.reversed()
    assert error_db(backwards.samples, before_cfr(backwards).samples) == pytest.approx(
        error_db(reduced.samples, loop.samples), abs=1e-3
    )
