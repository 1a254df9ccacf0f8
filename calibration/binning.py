"""The sums from which a gain is fitted, for each of some groups of samples."""

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Integers, Real


@dataclass(frozen=True, eq=False)
class Sums:
    count: Integers
    sent: Real  # Σ|x|²
    seen: Real  # Σ|y|²
    product: Complex  # Σ y·conj(x)


def sums_by(group: Integers, sent: Complex, seen: Complex) -> Sums:
    """For groups 0 to the highest in ``group``, in one pass and in double precision.

    >>> sums_by(np.array([1, 0, 1]), np.array([1, 2, 3j]), np.array([2, 2, 6j])).product
    array([ 4.+0.j, 20.+0.j])
    """
    from calibration._sums import PRODUCTS, add_up

    if not 0 < group.size == sent.size == seen.size:
        raise ValueError(f"{sent.size} samples cannot be paired with {seen.size}")
    group = np.ascontiguousarray(group, np.int64)
    counts = np.bincount(group)  # which refuses a negative group
    single = sent.dtype == seen.dtype == np.complex64
    sent, seen = (np.ascontiguousarray(each, np.complex64 if single else complex) for each in (sent, seen))
    sums = np.zeros((len(counts), PRODUCTS))
    add_up(single)(group.ctypes.data, sent.ctypes.data, seen.ctypes.data, sums.ctypes.data, group.size)
    aa, bb, cc, dd, ca, db, da, cb = sums.T
    return Sums(counts, aa + bb, cc + dd, ca + db + 1j * (da - cb))
