"""A curve through a sweep's points that never overshoots them: the piecewise cubic of Fritsch and Butland.

It gives what scipy's ``PchipInterpolator`` does, whose import takes as long as analysing ten captures.
"""

import numpy as np

from waveforms.arrays import Real


def _end_slope(widths: Real, chords: Real) -> Real:
    """That of the parabola through the first three points, held to what keeps the first piece monotonic."""
    slope = chords[0] + (chords[0] - chords[1]) * widths[0] / (widths[0] + widths[1])
    steep = (np.sign(chords[0]) != np.sign(chords[1])) & (np.abs(slope) > 3 * np.abs(chords[0]))
    return np.where(np.sign(slope) != np.sign(chords[0]), 0.0, np.where(steep, 3 * chords[0], slope))


def _slopes(widths: Real, chords: Real) -> Real:
    """Inside, a weighted harmonic mean of the chords on both sides, and 0 where the curve turns."""
    if len(chords) == 1:
        return np.concatenate([chords, chords])
    before, after = chords[:-1], chords[1:]
    left, right = 2 * widths[1:] + widths[:-1], widths[1:] + 2 * widths[:-1]
    alike = before * after > 0
    inside = np.where(
        alike, (left + right) * before * after / np.where(alike, left * after + right * before, 1), 0
    )
    return np.vstack([_end_slope(widths, chords), inside, _end_slope(widths[::-1], chords[::-1])])


def interpolate(x: Real, y: Real, at: Real | float) -> Real:
    """``y`` is [len(x), ...], and the result [*at.shape, ...].

    >>> interpolate(np.array([0.0, 1, 2]), np.array([0.0, 1, 1]), np.array([0.5, 1.5]))
    array([0.6875, 1.    ])
    """
    if len(x) < 2 or not (np.all(np.diff(x) > 0) and np.isfinite(y).all()):
        raise ValueError("a curve needs finite values at two or more rising levels")
    values, places, widths = np.reshape(y, (len(x), -1)), np.ravel(at), np.diff(x)[:, None]
    chords = np.diff(values, axis=0) / widths
    slopes = _slopes(widths, chords)
    cubic = slopes[:-1] + slopes[1:] - 2 * chords
    square = chords - slopes[:-1] - cubic
    piece = np.clip(np.searchsorted(x, places, "right") - 1, 0, len(x) - 2)
    offset = (places - x[piece])[:, None]
    share = offset / widths[piece]
    found = values[piece] + offset * (slopes[piece] + share * (square[piece] + share * cubic[piece]))
    return np.reshape(found, np.shape(at) + np.shape(y)[1:])
