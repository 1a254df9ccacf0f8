"""The subcarrier grid. The defaults are the paper's: 500 kHz wide at 5 MS/s, 148 µs a block."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from waveforms.arrays import Integers
from waveforms.schemes.base import MAX_OVERSAMPLING, MAX_SUBCARRIERS


@dataclass(frozen=True)
class Numerology:
    """``cp`` and ``overlap`` count samples before oversampling. Subcarrier k sits on bin k − N//2."""

    subcarriers: int = 64
    cp: int = 10
    overlap: int = 6
    oversampling: int = 10
    symbol_duration_s: float = 128e-6
    guard: int = 0  # unused subcarriers at each edge
    nulls: tuple[int, ...] = ()  # other unused subcarriers

    def __post_init__(self) -> None:
        object.__setattr__(self, "nulls", tuple(self.nulls))
        for name, low, high in (
            ("subcarriers", 8, MAX_SUBCARRIERS),
            ("oversampling", 2, MAX_OVERSAMPLING),
            ("cp", 0, self.subcarriers),
            ("overlap", 0, self.cp),
            ("guard", 0, self.subcarriers // 2),
        ):
            value = getattr(self, name)
            if not isinstance(value, int | np.integer) or not low <= value <= high:
                hint = " (the taper lies inside the cp)" if name == "overlap" else ""
                raise ValueError(f"{name} must be a whole number from {low} to {high}{hint}, got {value!r}")
        if not (math.isfinite(self.symbol_duration_s) and self.symbol_duration_s > 0):
            raise ValueError(f"symbol_duration_s must be above 0, got {self.symbol_duration_s}")
        if any(not 0 <= k < self.subcarriers for k in self.nulls):
            raise ValueError(f"nulls must be from 0 to {self.subcarriers - 1}, got {list(self.nulls)}")
        if len(self.active) < 4:
            raise ValueError("guard and nulls leave fewer than 4 subcarriers")

    @cached_property
    def active(self) -> Integers:
        return np.setdiff1d(np.arange(self.guard, self.subcarriers - self.guard), self.nulls)

    @cached_property
    def unused(self) -> tuple[int, ...]:
        return tuple(np.delete(np.arange(self.subcarriers), self.active).tolist())

    @property
    def bins(self) -> Integers:
        """Each active subcarrier's distance from the carrier, in subcarriers."""
        return self.active - self.subcarriers // 2

    @property
    def slot(self) -> int:
        """A block with its cyclic prefix, in samples before oversampling."""
        return self.subcarriers + self.cp

    @property
    def window_start(self) -> float:
        """Where the receiver's FFT starts in a slot: midway through the part of the CP that has no taper."""
        return (self.overlap + self.cp) / 2

    @property
    def sample_rate_hz(self) -> float:
        return round(self.subcarriers * self.oversampling / self.symbol_duration_s, 6)

    @property
    def bandwidth_hz(self) -> float:
        return int(self.active[-1] - self.active[0] + 1) / self.symbol_duration_s

    @property
    def centre_hz(self) -> float:
        """The middle of the band, from the carrier: half a subcarrier below it for an even count."""
        return int(self.bins[0] + self.bins[-1]) / 2 / self.symbol_duration_s
