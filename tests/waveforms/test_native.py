"""The compiled loops against plain numpy, and the receiver's short cuts against its long ways."""

import numpy as np
import pytest

from calibration.binning import sums_by
from calibration.characterisation import Levels, characterise
from tests.impair import impair
from waveforms import FrameFormat, build_frame, measure_frame
from waveforms.receiver import acquisition, tuning
from waveforms.resample import resample

RNG = np.random.default_rng(1)
X, Y = RNG.standard_normal((2, 1000)).view(complex)


@pytest.mark.parametrize("step", [0.37, 1.0, 1.00002, 1.3, 5.0])
def test_the_resampler_moves_a_tone_to_the_places_asked_for(step):
    cycles, places = 0.3 / max(step, 1), 200.3 + step * np.arange(101)
    found = resample(np.exp(2j * np.pi * cycles * np.arange(1000)), places[0], step, len(places))
    assert np.abs(found - np.exp(2j * np.pi * cycles * places)).max() < 3e-4  # half a step of 1/4096 sample


def test_the_resampler_gives_nothing_for_nothing_and_never_steps_back():
    assert not len(resample(X, 0.0, 1.0, 0))
    assert not resample(X, 1e6, 1.0, 5).any()
    for step in (-1.0, np.nan):
        with pytest.raises(ValueError, match="cannot resample"):
            resample(X, 0.0, step, 5)


@pytest.mark.parametrize("kinds", [(np.complex64, np.complex64), (np.complex64, complex), (complex, complex)])
def test_sums_by_group_are_numpys(kinds):
    x, y, group = X.astype(kinds[0])[::2], Y.astype(kinds[1])[::2], 2 * (np.arange(250, dtype=np.int16) % 7)
    sums, x, y = sums_by(group, x, y), x.astype(complex), y.astype(complex)
    for found, values in (
        (sums.count, 1),
        (sums.sent, abs(x) ** 2),
        (sums.seen, abs(y) ** 2),
        (sums.product, y * x.conj()),
    ):
        assert found == pytest.approx([np.sum(values * (group == k)) for k in range(13)], rel=1e-12)


def test_sums_refuse_what_would_reach_outside_an_array():
    with pytest.raises(ValueError, match="cannot be paired"):
        sums_by(np.zeros(500, int), X, Y[:-1])
    with pytest.raises(ValueError, match="negative"):
        sums_by(np.full(500, -1), X, Y)


def test_a_waveforms_levels_serve_at_any_power():
    unit = build_frame(FrameFormat("ofdm", blocks=20)).samples
    drive = 2.7 * unit
    output = drive / (1 + np.abs(drive / 4) ** 4) ** 0.25
    shared, own = characterise(drive, output, Levels.of(unit)), characterise(drive, output)
    assert shared.compression_dbm(1) == pytest.approx(own.compression_dbm(1), abs=1e-4)
    assert shared.uncertainty_db == pytest.approx(own.uncertainty_db, rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("side", ["known", "signalled"])
@pytest.mark.parametrize("start", [1234.0, 1236.5, 777.77])
def test_a_clean_capture_gives_the_same_figures_without_the_short_cuts(monkeypatch, side, start):
    frame = build_frame(FrameFormat("ofdm", blocks=40, side_information=side))
    capture = impair(frame, snr_db=35, start=start, offset_hz=3e3, ppm=5)
    lags, score = [], acquisition._lag_score
    monkeypatch.setattr(acquisition, "_lag_score", lambda *given: lags.append(given[2]) or score(*given))
    quick, tried = measure_frame(capture, 5e6, frame), len(lags)
    monkeypatch.setattr(acquisition, "_PLAIN_STRENGTH", np.inf)
    monkeypatch.setattr(tuning, "_PLAINLY", 1.0)
    slow = measure_frame(capture, 5e6, frame)
    assert tried < len(lags) - tried
    assert (quick.evm_db, quick.estimates, quick.bit_errors) == (slow.evm_db, slow.estimates, slow.bit_errors)
