"""An amplifier's AM/AM and AM/PM curves and compression points, from one modulated capture."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.binning import Sums, sums_by
from calibration.linear_response import spectral_lines, without_linear_response
from waveforms.arrays import Complex, Integers, Mask, Real
from waveforms.metrics import db, mean_power

_STEP_DB = 0.25
_SURE_DB = 0.1  # in the gain, which moves P1dB by some 0.25 dB
_MOST_SCATTER = 0.04  # of the power. Past it, as under fading, one curve does not describe the samples
_SAMPLES_A_LINE = 2  # that cross a level independently
_LEAST = 8  # samples in a bin


@dataclass(frozen=True, eq=False)
class Curves:
    """Gain and phase against instantaneous input power, as means in quarter-decibel bins."""

    input_dbm: Real
    gain_db: Real
    phase_deg: Real  # from the small-signal phase
    small_signal_gain_db: float
    uncertainty_db: Real | None = None  # the standard error of each gain's fall from the small-signal one

    def _crossing(self, compression_db: float) -> slice | None:
        above = np.flatnonzero(self.small_signal_gain_db - self.gain_db < compression_db)
        return (
            None if not len(above) or above[-1] == len(self.gain_db) - 1 else slice(above[-1], above[-1] + 2)
        )

    def is_unsure(self, compression_db: float) -> bool:
        """Whether the gain seems to fall this far, but scatters too much to say where."""
        pair = self._crossing(compression_db)
        return bool(pair and self.uncertainty_db is not None and self.uncertainty_db[pair].max() > _SURE_DB)

    def compression_dbm(self, compression_db: float) -> float | None:
        """The output power at which the gain has fallen this far for good; None if no peak got there, or unsure."""
        if (pair := self._crossing(compression_db)) is None or self.is_unsure(compression_db):
            return None
        fall_db = self.small_signal_gain_db - self.gain_db[pair]
        input_dbm = float(np.interp(compression_db, fall_db, self.input_dbm[pair]))
        return input_dbm + self.small_signal_gain_db - compression_db


def _small_signal_power(power: Real, kept: Mask, mean: float) -> float:
    """10 dB under the mean, or as much higher as takes in 2 % of the samples."""
    if np.count_nonzero(kept & (power < 0.1 * mean / 1.001)) > 0.02 * np.count_nonzero(kept) + 2:
        return 0.1 * mean  # as for anything like noise, and without sorting it
    return max(0.1 * mean, float(np.quantile(power[kept], 0.02)) * 1.001)


def _groups(drive: Complex) -> Integers:
    """Twice the number of each sample's bin, plus 1 if it is a small signal. Bin 0 has those too weak to use."""
    power, mean = np.square(np.abs(drive), dtype=float), mean_power(drive)
    kept = power > mean * 10**-2.5
    small = power < _small_signal_power(power, kept, mean)
    power[~kept] = power.max()
    power /= power.min()
    steps = np.log10(power, out=power)
    steps *= 10 / _STEP_DB
    return np.asarray((2 * steps.astype(np.int16) + 2 + small) * kept)


@dataclass(frozen=True, eq=False)
class Levels:
    """What the curves need of the drive alone. It is the same at any power, so a sweep can work it out once."""

    groups: Integers
    lines: float  # how many independent samples it has

    @classmethod
    def of(cls, drive: Complex) -> "Levels":
        lines = _SAMPLES_A_LINE * spectral_lines(np.abs(fft.fft(drive[: 1 << 15])).astype(float) ** 2)
        return cls(_groups(drive), lines * max(len(drive) / (1 << 15), 1))


def _binned(drive: Complex, output: Complex, levels: Levels) -> Curves:
    sums, lines = sums_by(levels.groups, drive, output), levels.lines
    small = Sums(*(values[3::2].sum() for values in vars(sums).values()))
    bins = Sums(*(np.add.reduceat(values, np.arange(2, len(values), 2)) for values in vars(sums).values()))
    linear, full = complex(small.product / small.sent), bins.count >= _LEAST
    counts, energy = bins.count[full], bins.sent[full]
    gain = bins.product[full] / energy

    def doubt(scatter: Real, samples: Integers) -> Real:
        """The variance of a mean gain, in nepers. A short loop repeats its samples, which adds no evidence."""
        return np.asarray(
            np.maximum(scatter, 0) / 2 / np.minimum(samples, np.maximum(lines * samples / len(drive), 1))
        )

    scatter = bins.seen[full] / (np.abs(gain) ** 2 * energy + 1e-300) - 1
    small_scatter = small.seen / (abs(linear) ** 2 * small.sent + 1e-300) - 1
    uncertainty_db = 8.686 * np.sqrt(doubt(scatter, counts) + doubt(small_scatter, small.count))
    return Curves(
        input_dbm=10 * np.log10(energy / counts),
        gain_db=20 * np.log10(np.abs(gain)),
        phase_deg=np.degrees(np.angle(gain / linear)),
        small_signal_gain_db=db(abs(linear) ** 2),
        uncertainty_db=np.where(scatter > _MOST_SCATTER, np.inf, uncertainty_db),
    )


def characterise(drive: Complex, output: Complex, levels: Levels | None = None) -> Curves:
    """Both aligned, and in √mW at the connectors. The small-signal gain is that of the samples 10 to 25 dB
    under the mean. A linear response before or after the amplifier is taken out first."""
    own, output = without_linear_response(drive, output)
    return _binned(own, output, levels if levels and own is drive else Levels.of(own))
