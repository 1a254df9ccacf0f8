"""R&S .iqw: float32 without a header, as all of I and then all of Q, or as I,Q pairs."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from captures.formats import raw
from captures.recording import Recording

_MOST_JUDGED = 2**20


def read(path: Path, channel: str | None) -> Recording:
    pairs = raw.read("cf32_le", path, channel)
    if not np.isfinite(pairs.samples).all():
        return pairs  # To be refused by position.
    in_blocks = _is_in_blocks(pairs.samples.view(np.float32))
    if in_blocks is None:
        raise ValueError(
            "its samples do not show the order of I and Q. Give --format iqw-blocks for all of I and then "
            "all of Q, or --format cf32 for I,Q pairs."
        )
    order, other = ("all of I, then all of Q", "cf32") if in_blocks else ("I,Q pairs", "iqw-blocks")
    note = f"read as {order}, judging by its samples; --format {other} reads the other order"
    return replace(_from_blocks(pairs) if in_blocks else pairs, notes=(*pairs.notes, note))


def read_blocks(path: Path, channel: str | None) -> Recording:
    return _from_blocks(raw.read("cf32_le", path, channel))


def _from_blocks(pairs: Recording) -> Recording:
    return replace(pairs, samples=raw.to_samples(pairs.samples.view(np.float32).reshape(2, -1).T))


def _is_in_blocks(stored: NDArray[Any]) -> bool | None:
    """By which values are alike, or None for a signal that fills its band, whose values never are.

    In blocks each value follows its neighbour, at even and odd places alike. In pairs it follows the
    value two places back.
    """
    pieces = np.array_split(stored[: len(stored) // 2 * 2].reshape(-1, 2), -(-len(stored) // _MOST_JUDGED))
    values = max(pieces, key=lambda piece: float(piece.std(dtype=float))).astype(float).ravel()
    values -= values.mean()
    power = float(values @ values)
    if not power:
        return None
    even = 2 * float(values[:-2:2] @ values[1:-1:2]) / power
    odd = 2 * float(values[1:-1:2] @ values[2::2]) / power
    second = float(values[:-2] @ values[2:]) / power
    # A burst in silence is only as many values as carry its power.
    chance = 0.02 + 4 * math.sqrt(float(np.sum(values**4))) / power
    first = min(even, odd)
    if first > chance and abs(even - odd) < (first - second) / 2:
        return True
    if second > max(abs(even), abs(odd)) + chance or abs(even - odd) > 0.3 + chance:
        return False
    return None
