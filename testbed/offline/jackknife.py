"""A metric's scatter, from leaving out each part of the frame in turn.

Every point of a run plays the same payload, so the same part is left out of them all. That carries the
payload's own scatter through an interpolation, and cancels what two schemes or two runs have in common.
"""

import math
from collections.abc import Sequence
from itertools import chain

import numpy as np

from testbed.offline.point import Point
from waveforms.arrays import Real

_RATIOS = {
    "output_dbm": ("power", "slots"),
    "evm_db": ("error", "symbols"),
    "aclr_lower_db": ("main", "lower"),
    "aclr_upper_db": ("main", "upper"),
    "mask_margin_db": ("allowed", "found"),
}
METRICS = tuple(_RATIOS)
_LEAST_PARTS = 4


def replicates(repeats: Sequence[Point], metric: str) -> Real:
    """The metric of these points pooled: from all of the frame first, then without each part of it."""
    same = len({len(point.shares["slots"]) for point in repeats}) == 1

    def sums(name: str) -> Real:
        rows = [point.shares[name] for point in repeats]
        total = math.fsum(chain.from_iterable(rows))
        if not same or len(rows[0]) < _LEAST_PARTS:
            return np.array([total])
        return np.array([total - part for part in (0.0, *map(sum, zip(*rows, strict=True)))])

    above, below = (np.maximum(sums(name), 1e-300) for name in _RATIOS[metric])
    return np.asarray(10 * np.log10(above / below))


def standard_error(values: Real) -> float | None:
    """None when the frame is too short to part."""
    return math.sqrt((len(values) - 2) * values[1:].var()) if len(values) > 1 else None


def difference_error(one: Real, other: Real) -> float | None:
    """The standard error of a difference. Frames that are parted alike are paired, so that the payload cancels."""
    if len(one) == len(other):
        return standard_error(one - other)
    errors = standard_error(one), standard_error(other)
    return None if errors == (None, None) else math.hypot(*(error or 0.0 for error in errors))


def difference_interval(one: Real, other: Real) -> tuple[float, float] | tuple[None, None]:
    from scipy.special import stdtrit

    if (parts := min(len(one), len(other)) - 1) == 0:
        return None, None
    half = float(stdtrit(parts - 1, 0.975)) * (difference_error(one, other) or 0.0)
    return float(one[0] - other[0]) - half, float(one[0] - other[0]) + half


def interval(values: Real) -> tuple[float, float] | tuple[None, None]:
    """95 %, by Student's t."""
    from scipy.special import stdtrit

    if (error := standard_error(values)) is None:
        return None, None
    half = float(stdtrit(len(values) - 2, 0.975)) * error
    return float(values[0]) - half, float(values[0]) + half
