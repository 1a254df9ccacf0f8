"""OFDM with its peaks cut off."""

import math
from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex
from waveforms.schemes.base import Scheme
from waveforms.search.reference import unit_power


@dataclass(frozen=True, kw_only=True)
class Clipping(Scheme):
    """Limits the amplitude to ``ratio`` times the block's RMS.

    ``filtered`` then removes, once, all that fell outside the data subcarriers, and the peaks partly regrow.
    """

    name = "clipping"
    ratio: float = 2.0
    filtered: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_flag("filtered")
        number = isinstance(self.ratio, int | float | np.integer | np.floating)
        if not number or isinstance(self.ratio, bool) or not 0 < self.ratio < math.inf:
            raise self._bad_option("ratio", "a positive number (peak over RMS amplitude, not dB)")

    @property
    def search_cost(self) -> float:
        return 3.0 if self.filtered else 1.0

    def to_samples(self, subcarriers: Complex) -> Complex:
        samples = super().to_samples(subcarriers)
        samples *= self.ratio / np.maximum(np.abs(unit_power(samples)), self.ratio)
        if not self.filtered:
            return samples
        size = subcarriers.shape[1]
        passband = np.zeros(samples.shape[1])
        passband[self.active(size) - size // 2] = 1
        return np.fft.ifft(np.fft.fft(samples) * passband)
