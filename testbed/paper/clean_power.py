"""The output back-off at which blocks just meet an EVM and an ACLR limit through a memoryless amplifier.

The figures have the bench's definitions, with a receiver that needs to estimate nothing but one complex gain.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from waveforms.arrays import Complex, Integers, Real
from waveforms.frame import FrameFormat, join_blocks
from waveforms.metrics import db, inner, mean_power
from waveforms.spectrum import Channels, welch

# Gain against input power, for amplifiers that saturate at 1. A predistorted amplifier approaches the limiter.
AMPLIFIERS: dict[str, Callable[[Real], Real]] = {
    "rapp": lambda power: 1 / np.sqrt(np.sqrt(1 + power * power)),
    "limiter": lambda power: 1 / np.sqrt(np.maximum(power, 1)),
}
_SPACING = 1.25
_LOWEST_DRIVE_DB, _HIGHEST_DRIVE_DB = -16.0, 6.0
_USUAL_DRIVE_DB, _STEP_DB = -6.0, 2.0


@dataclass(frozen=True)
class Figures:
    back_off_db: float  # of the mean output, from saturation
    evm_db: float
    aclr_db: float  # of the worse side


class Driven:
    """A payload's ``blocks`` [blocks, N·L], joined into a loop, to be driven at any level."""

    def __init__(
        self, frame_format: FrameFormat, symbols: Complex, side_info: Integers, blocks: Complex
    ) -> None:
        self._nm, self._scheme = frame_format.numerology, frame_format.make_scheme()
        self._data, self._side_info = frame_format.data_subcarriers, side_info
        self._sent = symbols[:, self._data]
        samples = join_blocks(blocks.astype(np.complex64), self._nm)
        self._samples = samples / np.float32(np.sqrt(mean_power(samples)))
        self._power = np.abs(self._samples) ** 2
        self._measured: dict[tuple[str, float], Figures] = {}

    def at(self, amplifier: str, drive_db: float) -> Figures:
        """``drive_db`` is the mean input over that which would saturate a linear amplifier."""
        if (amplifier, drive_db) not in self._measured:
            drive = 10 ** (drive_db / 10)
            output = self._samples * AMPLIFIERS[amplifier](self._power * drive)
            self._measured[amplifier, drive_db] = Figures(
                -db(mean_power(output) * drive), self._evm_db(output), self._aclr_db(output)
            )
        return self._measured[amplifier, drive_db]

    @property
    def own_evm_db(self) -> float:
        """With no amplifier."""
        return self._evm_db(self._samples)

    def _evm_db(self, output: Complex) -> float:
        nm = self._nm
        bodies = output.reshape(len(self._sent), -1)[:, nm.cp * nm.oversampling :]
        subcarriers = fft.fft(bodies)[:, np.arange(nm.subcarriers) - nm.subcarriers // 2]
        symbols = self._scheme.decode(subcarriers, self._side_info)[:, self._data]
        gain = inner(self._sent, symbols) / inner(self._sent, self._sent)
        return db(mean_power(symbols / gain - self._sent) / mean_power(self._sent))

    def _aclr_db(self, output: Complex) -> float:
        nm = self._nm
        spectrum = welch(output, nm.sample_rate_hz, periodic=True)
        channels = Channels(nm.bandwidth_hz, _SPACING * nm.bandwidth_hz, nm.centre_hz)
        main, lower, upper = (channels.power_parts(spectrum, channel).sum() for channel in (0, -1, 1))
        return db(main / max(lower, upper))

    def back_off_db(self, amplifier: str, evm_db: float, aclr_db: float = 0.0) -> float | None:
        """The least that meets both limits, or None if none does."""
        from scipy.optimize import brentq

        def margin_db(drive_db: float) -> float:
            figures = self.at(amplifier, drive_db)
            return min(evm_db - figures.evm_db, figures.aclr_db - aclr_db)

        low_db = _USUAL_DRIVE_DB
        while margin_db(low_db) < 0:
            if margin_db(_LOWEST_DRIVE_DB) < 0:
                return None
            low_db -= _STEP_DB
        while margin_db(low_db + _STEP_DB) > 0:
            low_db += _STEP_DB
            if low_db >= _HIGHEST_DRIVE_DB:
                return self.at(amplifier, low_db).back_off_db
        return self.at(amplifier, brentq(margin_db, low_db, low_db + _STEP_DB, xtol=0.01)).back_off_db
