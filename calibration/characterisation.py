"""An amplifier's AM/AM and AM/PM curves and compression points, from one modulated capture."""

from dataclasses import dataclass

import numpy as np

from calibration.linear_response import without_linear_response
from waveforms.arrays import Complex, Real
from waveforms.metrics import db, mean_power

_STEP_DB = 0.25
_LEAST = 8  # samples in a bin


@dataclass(frozen=True, eq=False)
class Curves:
    """Gain and phase against instantaneous input power, as means in quarter-decibel bins."""

    input_dbm: Real
    gain_db: Real
    phase_deg: Real  # from the small-signal phase
    small_signal_gain_db: float

    def compression_dbm(self, compression_db: float) -> float | None:
        """The output power at which the gain has fallen this far for good; None if no peak got there."""
        fall_db = self.small_signal_gain_db - self.gain_db
        above = np.flatnonzero(fall_db < compression_db)
        if not len(above) or above[-1] == len(fall_db) - 1:
            return None
        pair = slice(above[-1], above[-1] + 2)
        input_dbm = float(np.interp(compression_db, fall_db[pair], self.input_dbm[pair]))
        return input_dbm + self.small_signal_gain_db - compression_db


def _binned(drive: Complex, output: Complex) -> Curves:
    power = np.abs(drive).astype(float) ** 2
    mean = mean_power(drive)
    keep = power > mean * 10**-2.5
    power, product = power[keep], (output * np.conj(drive))[keep]
    small = power < max(0.1 * mean, float(np.quantile(power, 0.02)) * 1.001)
    linear = complex(product[small].sum(dtype=complex) / power[small].sum())
    bins = (10 * np.log10(power / power.min()) / _STEP_DB).astype(int)
    counts, energy = np.bincount(bins), np.bincount(bins, power)
    full = counts >= _LEAST
    gain = (np.bincount(bins, product.real) + 1j * np.bincount(bins, product.imag))[full] / energy[full]
    return Curves(
        input_dbm=10 * np.log10(energy[full] / counts[full]),
        gain_db=20 * np.log10(np.abs(gain)),
        phase_deg=np.degrees(np.angle(gain / linear)),
        small_signal_gain_db=db(abs(linear) ** 2),
    )


def characterise(drive: Complex, output: Complex) -> Curves:
    """Both aligned, and in √mW at the connectors. The small-signal gain is that of the samples 10 to 25 dB
    under the mean. A linear response before or after the amplifier is taken out first."""
    return _binned(*without_linear_response(drive, output))
