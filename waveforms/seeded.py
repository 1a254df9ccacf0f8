"""Pseudo-random numbers that are part of a stored format.

Payloads, preambles and phase tables are rebuilt from their seeds when an old file is read. numpy promises a
fixed stream only for its bit generators, not for ``Generator`` methods, so these use the raw bits.
"""

import zlib

import numpy as np

from waveforms.arrays import Integers, Real


def uniform(seed: int, purpose: str, count: int) -> Real:
    """``count`` values in [0, 1). Each purpose has its own stream, and a longer draw extends a shorter."""
    if seed < 0:
        raise ValueError(f"a seed cannot be negative, got {seed}")
    raw = np.asarray(np.random.PCG64([seed, zlib.crc32(purpose.encode())]).random_raw(count))
    values: Real = (raw >> np.uint64(11)) * 2.0**-53
    return values


def integers(seed: int, purpose: str, count: int, limit: int) -> Integers:
    """``count`` whole numbers in [0, limit)."""
    return (uniform(seed, purpose, count) * limit).astype(np.int64)
