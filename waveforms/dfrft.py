"""The discrete fractional Fourier transform, in its sampling and its eigenvector form.

"The paper" is Cao, Shao and Hu, "Fractional Fourier Domain PAPR Reduction".
"""

import math
from functools import lru_cache

import numpy as np

from waveforms.arrays import Complex, Integers, Real

PAPER_GRID = 1560  # 40 coarse intervals of 39 fine steps


def idfrft(s: Complex, alpha: float, sample_interval_s: float) -> Complex:
    """The paper's equation 1 on the last axis: unitary, and the inverse DFT at α = π/2.

    x[n] = √((sin α + j cos α)/N) · Σ s[k] · exp(−j/2·cot α·(n²·Ts² + k²·Δu²) + j2πnk/N),
    with Δu = 2π·sin α/(N·Ts).
    """
    in_time, in_frequency = _chirps(np.shape(s), alpha, sample_interval_s)
    return in_time * np.fft.ifft(s * in_frequency, norm="ortho")


def dfrft(x: Complex, alpha: float, sample_interval_s: float) -> Complex:
    """The inverse of ``idfrft``."""
    in_time, in_frequency = _chirps(np.shape(x), alpha, sample_interval_s)
    symbols: Complex = in_frequency.conj() * np.fft.fft(x * in_time.conj(), norm="ortho")
    return symbols


def theta(samples: int, alpha: float, sample_interval_s: float) -> Real:
    """θ(n) = ½·n²·cot α·Ts². Sending x[n]·exp(jθ(n)) cancels the time chirp, so one tap equalises."""
    if not math.isfinite(alpha) or abs(math.sin(alpha)) < 1e-15:
        raise ValueError(f"alpha must be finite and no multiple of π, got {alpha}")
    if not 0 < sample_interval_s < math.inf:
        raise ValueError(f"sample_interval_s must be positive and finite, got {sample_interval_s}")
    phase: Real = -0.5 * math.tan(alpha - math.pi / 2) * (np.arange(samples) * sample_interval_s) ** 2
    return phase


def chirp_rate(side_info: int | Integers, grid: int = PAPER_GRID) -> Real:
    """A = π·m/grid, for which subcarrier k is turned by A·k²."""
    rate: Real = np.pi * np.asarray(side_info) / grid
    return rate


def angle_offset(side_info: int | Integers, symbol_duration_s: float, grid: int = PAPER_GRID) -> Real:
    """α − π/2 = ½·asin(A·T²/π²) in radians. For display: α itself has too few digits to carry m."""
    offset: Real = 0.5 * np.arcsin(chirp_rate(side_info, grid) * (symbol_duration_s / np.pi) ** 2)
    return offset


@lru_cache(maxsize=4)
def _half_turns(grid: int) -> Complex:
    return np.asarray(np.exp(1j * np.pi * np.arange(2 * grid) / grid))


def chirps(side_info: Integers, subcarriers: int, grid: int = PAPER_GRID) -> Complex:
    """exp(j·A·k²) for each m, [..., N]. The phase is reduced in integers, so it is exact at any N."""
    steps = np.asarray(side_info, np.int64)[..., None] * np.arange(subcarriers, dtype=np.int64) ** 2
    sequences: Complex = _half_turns(grid)[steps % (2 * grid)]
    return sequences


def eigen_dfrft(x: Complex, alpha: float | Real) -> Complex:
    """Candan's DFrFT on the last axis, with one angle or one for each block.

    It is unitary, its angles add, and it is the DFT at π/2. The inverse is the transform by −α.
    """
    vectors, orders = hermite_basis(np.shape(x)[-1])
    turned: Complex = (x @ vectors * np.exp(-1j * np.asarray(alpha)[..., None] * orders)) @ vectors.T
    return turned


@lru_cache(maxsize=4)
def hermite_basis(size: int) -> tuple[Real, Integers]:
    """The DFT's Hermite-Gauss-like eigenvectors as columns, and the order of each.

    They are those of a second-difference matrix that commutes with the DFT. It can have a repeated
    eigenvalue, so the even and the odd vectors are found apart.
    """
    identity = np.eye(size)
    n = np.arange(size)
    commuting = np.roll(identity, 1, 0) + np.roll(identity, -1, 0) + np.diag(2 * np.cos(2 * np.pi * n / size))
    mirror = identity[-n]
    halves = (identity + mirror)[:, : size // 2 + 1], (identity - mirror)[:, 1 : (size + 1) // 2]
    vectors, orders = [], []
    for parity, half in enumerate(halves):
        basis = half / np.linalg.norm(half, axis=0)
        vectors.append(basis @ np.linalg.eigh(basis.T @ commuting @ basis)[1][:, ::-1])
        orders.append(parity + 2 * np.arange(basis.shape[1]))
    return np.hstack(vectors), np.concatenate(orders)


def _chirps(shape: tuple[int, ...], alpha: float, sample_interval_s: float) -> tuple[Complex, Complex]:
    if not shape or not shape[-1]:
        raise ValueError("the transform needs at least one value on the last axis")
    size = shape[-1]
    time_phase = theta(size, alpha, sample_interval_s)
    # Measured from the float nearest π/2: A magnifies that rounding by 1/T², and the DFT must stay the DFT.
    offset = alpha - math.pi / 2
    rate = math.sin(2 * offset) * (math.pi / (size * sample_interval_s)) ** 2
    constant = np.sqrt(np.exp(-1j * offset))
    return constant * np.exp(-1j * time_phase), np.exp(1j * rate * np.arange(size) ** 2)
