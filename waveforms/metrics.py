"""Power, PAPR and error ratios. ``docs/metrics.md`` gives each definition."""

import math
from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Integers, Real


def db(ratio: float) -> float:
    """10·log10, with zero at -300 dB so that every result is finite."""
    return 10 * math.log10(max(ratio, 1e-30))


def mean_power(samples: Complex) -> float:
    return float(np.mean(np.abs(samples) ** 2, dtype=float))


def inner(a: Complex, b: Complex) -> complex:
    """Σ conj(a)·b. The receiver keeps off BLAS, whose threads stall on a busy machine and change the rounding."""
    return complex(np.sum(np.conj(a) * b))


def papr_db(samples: Complex) -> float:
    """Peak over mean power of the samples as given.

    >>> round(papr_db(np.array([2, 0, 0, 0j])), 2)
    6.02
    """
    power = np.abs(samples) ** 2
    if not (mean := float(np.mean(power, dtype=float))) > 0:
        raise ValueError("no signal: the samples are all zero, or not finite")
    return db(float(power.max()) / mean)


def ccdf(values_db: Real) -> tuple[Real, Real]:
    """The values in rising order, and the share of them at or above each.

    >>> ccdf(np.array([7.0, 5.0]))
    (array([5., 7.]), array([1. , 0.5]))
    """
    return np.sort(values_db), np.linspace(1.0, 0.0, len(values_db), endpoint=False)


def evm_db(received: Complex, sent: Complex) -> float:
    """Mean error power over the sent symbols' mean power.

    >>> round(evm_db(np.array([1.1, -0.9]), np.array([1.0, -1.0])), 1)
    -20.0
    """
    return db(mean_power(received - sent) / mean_power(sent))


@dataclass(frozen=True)
class BitErrors:
    errors: int
    bits: int
    low: float  # the 95 % interval; with no errors, 0 and a one-sided upper bound
    high: float

    @property
    def ratio(self) -> float:
        return self.errors / self.bits


def count_bit_errors(errors_by_block: Integers, bits_per_block: int) -> BitErrors:
    """With a Clopper-Pearson interval, widened by as much as the errors cluster in blocks."""
    from scipy.special import betaincinv

    errors, bits = int(errors_by_block.sum()), bits_per_block * len(errors_by_block)
    if errors == 0:
        return BitErrors(0, bits, 0.0, -math.expm1(math.log(0.05) / bits))
    binomial = errors_by_block.mean() * (1 - errors / bits)
    clustering = max(float(errors_by_block.var()) / binomial, 1.0) if binomial else 1.0
    k, n = errors / clustering, bits / clustering
    high = float(betaincinv(k + 1, n - k, 0.975)) if errors < bits else 1.0
    return BitErrors(errors, bits, float(betaincinv(k, n - k + 1, 0.025)), high)


def looks_clipped(samples: Complex) -> bool:
    """Whether I and Q both pile up on one rail, as from an overranged ADC whose scale is no longer known."""
    rails = np.abs(np.stack([samples.real, samples.imag]))
    top = float(rails.max())
    on_rail = np.count_nonzero(rails >= top * (1 - 1e-3), axis=1)
    just_under = np.count_nonzero(rails >= top * 0.98) - on_rail.sum()
    return bool(top > 0 and on_rail.min() >= 4 and on_rail.sum() > just_under)


def real_looks_clipped(samples: Real) -> bool:
    """Whether an oscilloscope's record piles up on either rail, far more than at the crest of a sine."""
    span = float(np.ptp(samples))
    for depth in (samples.max() - samples, samples - samples.min()):
        on_rail, below = np.count_nonzero(depth <= 1e-4 * span), depth[depth > 1e-4 * span]
        if len(below) and on_rail >= 8:
            near = np.count_nonzero(below <= max(0.005 * span, 1.01 * float(below.min())))
            if on_rail > 4 * near:
                return True
    return False
