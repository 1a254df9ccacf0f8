"""Fit a response that changes from block to block.

A few paths with Doppler shifts make one of low rank: H[j, k] = Σ mix[j, r] · basis[r, k].
"""

import numpy as np

from waveforms.arrays import Complex, Real

_MOST_RANK = 16
_OVER_NOISE = 1.25  # of the largest singular value that noise alone gives
_SWEEPS = 3


def _coefficients(basis: Complex, products: Complex, weights: Real) -> Complex:
    """For each row, the c that minimises Σ |Y − (c·basis)·X|², given Y·conj(X) and |X|²."""
    rank = len(basis)
    normal = (weights @ (basis.conj()[:, None] * basis).reshape(rank * rank, -1).T).reshape(-1, rank, rank)
    normal += 1e-12 * np.eye(rank) * np.abs(normal).max()  # a scheme may leave a subcarrier almost empty
    return np.asarray(np.linalg.solve(normal, (products @ basis.conj().T)[..., None])[..., 0])


def _patterns_in(error: Complex) -> Complex:
    """The shapes across the band that many blocks' errors share.

    Strong rows and columns are first brought down to the mean, or one clipped block or one spur would count as a shape.
    """

    def limited(power: Real) -> Real:
        return np.asarray(np.sqrt(np.maximum(power, power.mean())) + 1e-300)

    by_subcarrier = limited(np.mean(np.abs(error) ** 2, axis=0))
    even = error / by_subcarrier
    even /= limited(np.mean(np.abs(even) ** 2, axis=1, keepdims=True))
    _, values, rows = np.linalg.svd(even, full_matrices=False)
    return np.asarray(rows[values > _OVER_NOISE * np.sqrt(error.shape).sum()] * by_subcarrier)


def fit_varying(seen: Complex, sent: Complex, channel: Complex) -> tuple[Complex, int]:
    """The response and its rank, by alternating least squares, from ``channel`` and as many shapes as it takes."""
    products, weights = seen * np.conj(sent), np.abs(sent) ** 2
    basis, most = channel[None], min(max(min(sent.shape) // 4, 1), _MOST_RANK)
    while True:
        for _ in range(_SWEEPS):
            basis = np.linalg.qr(basis.T)[0].T
            mix = np.linalg.qr(_coefficients(basis, products, weights))[0]
            basis = _coefficients(mix.T, products.T, weights.T).T
        response = mix @ basis
        shapes = _patterns_in((seen - response * sent) * np.exp(-1j * np.angle(sent)))
        if len(basis) == most or not len(shapes):
            return response, len(basis)
        basis = np.concatenate([basis, shapes[:1]])
