"""Recover DA-FrFDM's angle from the received QAM symbols alone."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.constellations import Constellation
from waveforms.schemes import Scheme
from waveforms.schemes.chirp import ChirpScheme
from waveforms.search.threads import for_each_batch


def recover_angles(
    subcarriers: Complex, scheme: Scheme, constellation: Constellation | None, weights: Real | None = None
) -> Integers:
    """The m of each block that brings its equalised subcarriers, [blocks, N], nearest the constellation.

    ``weights`` [N] is the channel's power on each subcarrier, so that a faded one counts for less.
    """
    if not isinstance(scheme, ChirpScheme):
        raise ValueError(f"blind recovery needs da-frfdm or da-frfdm-exhaustive, not {scheme.name}")
    if not scheme.half_range:
        raise ValueError("blind recovery needs half_range = true: QAM cannot tell A from A + π/2")
    if constellation is None:
        raise ValueError("blind recovery needs QAM; signal the side information of Gaussian symbols")
    received = scheme.checked_blocks(subcarriers)
    size = received.shape[1]
    weights = np.ones(size) if weights is None else np.asarray(weights, np.float64)
    if weights.shape != (size,) or not np.isfinite(weights).all() or weights.min() < 0:
        raise ValueError(f"weights must be {size} finite channel powers, none negative")

    from waveforms.search.kernels import nearest_to_qam

    active = scheme.active(size)
    weights = (weights[active] / (weights.max() or 1)).astype(np.float32)
    real, imag = _chirps_by_subcarrier(replace(scheme, amplifier=None), size)
    side_info = np.empty(len(received), np.int64)

    def search(part: slice) -> None:
        blocks = np.ascontiguousarray(received[part][:, active] / constellation.spacing, np.complex64)
        distances = np.empty(scheme.choices, np.float32)
        shape = constellation.side, constellation.corner
        nearest_to_qam(blocks, real, imag, weights, *shape, distances, side_info[part])

    for_each_batch(search, len(received), max(scheme.choices, 512) * size)
    return side_info


@lru_cache(maxsize=2)
def _chirps_by_subcarrier(scheme: ChirpScheme, size: int) -> tuple[Real, Real]:
    chirps = scheme.sequences(np.arange(scheme.choices), size).T[scheme.active(size)]
    return np.ascontiguousarray(chirps.real, np.float32), np.ascontiguousarray(chirps.imag, np.float32)
