"""The sums from which a gain is fitted, for each of some groups of samples."""

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Integers, Real


@dataclass(frozen=True, eq=False)
class Sums:
    count: Real
    sent: Real  # Σ|x|²
    seen: Real  # Σ|y|²
    product: Complex  # Σ y·conj(x)


def sums_by(group: Integers, sent: Complex, seen: Complex) -> Sums:
    """For groups 0 to the highest in ``group``, in one pass and in double precision.

    >>> sums_by(np.array([1, 0, 1]), np.array([1, 2, 3j]), np.array([2, 2, 6j])).product
    array([ 4.+0.j, 20.+0.j])
    """
    from calibration._sums import add_up

    if not len(group) == len(sent) == len(seen) or group.min() < 0:
        raise ValueError("each sample needs a partner, and a finite level")
    kind = np.result_type(sent, seen, np.complex64)
    sums = np.zeros((int(group.max()) + 1, 5))
    add_up(group, np.ascontiguousarray(sent, kind), np.ascontiguousarray(seen, kind), sums)
    return Sums(sums[:, 0], sums[:, 1], sums[:, 2], sums[:, 3] + 1j * sums[:, 4])
