"""Samples from a file, with what the file says about them."""

from dataclasses import dataclass, field
from typing import Any

from numpy.typing import NDArray

MAX_SAMPLES = 200_000_000
"""The most samples in one file, over all its channels, segments and variables."""


@dataclass(frozen=True, eq=False)
class Recording:
    """One channel of one file.

    `samples` are complex, or real for an oscilloscope's record; integers are scaled to a full scale of 1.
    `frequency_hz` is the carrier. `metadata` is anything JSON can hold, and survives every format.
    `overrange` says that integer samples pile up on their rails, as a clipped converter's do.
    `notes` are what the user should hear about how the file was read.
    Where a file holds several signals, `channels` names them and `channel` is the one that was read.
    """

    samples: NDArray[Any]
    sample_rate_hz: float | None = None
    frequency_hz: float | None = None
    metadata: dict[str, Any] = field(default_factory=dict)
    overrange: bool = False
    notes: tuple[str, ...] = ()
    channel: str | None = None
    channels: tuple[str, ...] = ()


def check_count(count: int) -> None:
    """Refuse a number of samples past the limit. Called before any memory is taken for them."""
    if count > MAX_SAMPLES:
        raise ValueError(f"{count:,} samples are past the limit of {MAX_SAMPLES:,}. Save a shorter record.")
