"""A memoryless amplifier as a table, for choosing candidates by predicted distortion."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Real

Amplifier = Callable[[Complex], Complex]
CURVE_POINTS = 4096


@dataclass(frozen=True, eq=False)
class GainCurve:
    """Complex gain over the typical gain, less 1, at amplitudes ``step`` apart from 0."""

    deviation: Complex
    step: float


def rms(blocks: Complex) -> Real:
    """Each block's RMS amplitude, in frequency and in time alike."""
    amplitude: Real = np.sqrt(np.mean(blocks.real**2 + blocks.imag**2, axis=-1))
    return amplitude


def tabulate(amplifier: Amplifier, subcarriers: int, largest_rms: float) -> GainCurve:
    """The curve up to the highest peak that any phases can give a block of that RMS amplitude."""
    # Rounded up to a power of two, so that another payload of the same kind meets the same table.
    top = 2.0 ** np.ceil(np.log2(np.sqrt(subcarriers) * (largest_rms or 1.0)))
    step = float(top / (CURVE_POINTS - 1))
    amplitudes = np.maximum(np.arange(CURVE_POINTS), 1e-3) * step
    output = np.asarray(amplifier(amplitudes.astype(np.complex128)))
    if output.shape != amplitudes.shape or output.dtype.kind not in "fc" or not np.isfinite(output).all():
        raise ValueError(f"amplifier must return one finite sample for each input, up to amplitude {top:g}")
    gains = output / amplitudes
    typical = gains[round(top / np.sqrt(subcarriers) / 2 / step)]
    if typical == 0:
        raise ValueError("amplifier gives no output at the signal's level")
    return GainCurve((gains / typical - 1).astype(np.complex64), step)
