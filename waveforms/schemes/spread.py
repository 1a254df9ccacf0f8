"""DFT-spread OFDM, which LTE and NR handsets send."""

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.schemes.base import Scheme

USUAL_SHAPING = 0.56  # the filter −0.28, 1, −0.28


@dataclass(frozen=True, kw_only=True)
class DftSpread(Scheme):
    """The unitary DFT of a block's M symbols goes on the M active subcarriers, in rising order.

    ``shaping`` weights value k by 1 − shaping·cos(2πk/M), at the same mean power. The receiver divides by that
    again, which raises its noise and the amplifier's distortion.
    """

    name = "dft-s-ofdm"
    power_tolerance_db = 0.5  # shaping keeps the mean power, not each block's
    shaping: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.shaping, bool):
            object.__setattr__(self, "shaping", USUAL_SHAPING if self.shaping else 0.0)
        self._require_number("shaping", 0, 0.9)

    @property
    def search_cost(self) -> float:
        return 1 + 1 / self.oversampling

    def _window(self, size: int) -> Real:
        window = 1 - self.shaping * np.cos(2 * np.pi * np.arange(size) / size)
        return np.asarray(window / np.sqrt(np.mean(window**2)))

    def to_subcarriers(self, symbols: Complex, side_info: Integers) -> Complex:
        active = self.active(symbols.shape[1])
        symbols[:, active] = np.fft.fft(symbols[:, active], norm="ortho") * self._window(len(active))
        return symbols

    def from_subcarriers(self, subcarriers: Complex, side_info: Integers) -> Complex:
        active = self.active(subcarriers.shape[1])
        subcarriers[:, active] = np.fft.ifft(subcarriers[:, active] / self._window(len(active)), norm="ortho")
        return subcarriers
