"""The searches in plain numpy: the definition of the right answer, and the tests' oracle."""

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.dfrft import chirps

COARSE_INTERVALS = 40
# Peaks closer than this (0.0001 dB) tie, and then the first candidate is sent.
TIE = 2e-5


def oversample(subcarriers: Complex, oversampling: int) -> Complex:
    """[..., N·L] samples with subcarrier k on bin k − N//2. Unit-power subcarriers give unit power."""
    size = subcarriers.shape[-1]
    spectrum = np.zeros((*subcarriers.shape[:-1], size * oversampling), np.complex128)
    spectrum[..., np.arange(size) - size // 2] = subcarriers / np.sqrt(size)
    samples: Complex = np.fft.ifft(spectrum, norm="forward")
    return samples


def unit_power(blocks: Complex) -> Complex:
    """Each block scaled to a mean power of 1, whatever its magnitude. Silence stays silent."""
    parts = np.ascontiguousarray(blocks, np.complex128).view(np.float64)
    largest = np.abs(parts).max(axis=-1, keepdims=True)
    parts = parts / np.where(largest > 0, largest, 1)
    power = np.einsum("...k,...k", parts, parts)[..., None] / blocks.shape[-1]
    parts /= np.sqrt(np.where(power > 0, power, 1))
    scaled: Complex = parts.view(np.complex128)
    return scaled


def block_papr_db(samples: Complex) -> Real:
    """Peak over mean power on the last axis, and 0 dB for silence."""
    scaled = unit_power(samples)
    papr_db: Real = 10 * np.log10(np.maximum((scaled.real**2 + scaled.imag**2).max(axis=-1), 1))
    return papr_db


def lowest_peak(candidates: Complex, oversampling: int) -> int:
    """The row of ``candidates``, [C, N] subcarriers, with the lowest PAPR."""
    papr_db = block_papr_db(oversample(candidates, oversampling))
    return 0 if papr_db[0] - papr_db.min() <= 10 * np.log10(1 + TIE) else int(np.argmin(papr_db))


def surrogate(subcarriers: Complex) -> tuple[Real, Real]:
    """The paper's stand-in for the peak, I = mean g⁴ with g = |z|² − mean |z|², and dI/dA.

    Both are trigonometric polynomials of degree below 4N, so 4N samples give the integrals exactly.
    """
    z = oversample(subcarriers, 4)
    dz = oversample(1j * np.arange(subcarriers.shape[-1]) ** 2 * subcarriers, 4)
    g = np.abs(z) ** 2
    g -= g.mean(axis=-1, keepdims=True)
    cube = g * g * g
    return np.mean(cube * g, axis=-1), 8 * np.mean(cube * (z.conj() * dz).real, axis=-1)


def coarse_edges(grid: int, choices: int) -> Integers:
    """The values of m that bound Algorithm 1's coarse intervals."""
    return np.append(np.arange(0, choices, -(-grid // COARSE_INTERVALS)), choices)


def fine_points(block: Complex, grid: int, choices: int) -> Integers:
    """Algorithm 1's first pass: every m of the coarse intervals over which I′ turns from − to +."""
    edges = coarse_edges(grid, choices)
    level, slope = surrogate(unit_power(block) * chirps(edges, len(block), grid))
    holding = np.flatnonzero((slope[:-1] <= 0) & (slope[1:] >= 0))
    if np.ptp(level) <= TIE * (1 + level.max()) or not len(holding):
        return np.zeros(0, np.int64)
    fine = np.unique(np.concatenate([np.arange(edges[i], edges[i + 1] + 1) for i in holding]))
    # The end of the full range is its start again; that of the half range is out of bounds.
    points: Integers = np.unique(fine % grid) if choices == grid else fine[fine < choices]
    return points


def shortlist(block: Complex, grid: int, choices: int, budget: int) -> Integers:
    """Algorithm 1's set Ω in ascending m: the ``budget`` lowest local minima of I, or else m = 0."""
    fine = fine_points(block, grid, choices)
    needed = np.union1d(fine, fine + 1)
    level, slope = surrogate(unit_power(block) * chirps(needed, len(block), grid))
    at = np.searchsorted(needed, fine)
    at = at[(slope[at] <= 0) & (slope[at + 1] >= 0)]
    kept: Integers = np.sort(needed[at[np.argsort(level[at], kind="stable")[:budget]]])
    return kept if len(kept) else np.zeros(1, np.int64)
