"""Recover DA-FrFDM's angle from the received QAM symbols alone."""

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.constellations import Constellation
from waveforms.schemes import Scheme
from waveforms.schemes.chirp import ChirpScheme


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

    active = scheme.active(size)
    received = received[:, active].astype(np.complex64)
    weights = (weights[active] / (weights.max() or 1)).astype(np.float32)
    undo = scheme.sequences(np.arange(scheme.choices), size)[:, active].conj().astype(np.complex64)
    side_info = np.empty(len(received), np.int64)
    for index, block in enumerate(received):
        side_info[index] = np.argmin(constellation.squared_distance(block * undo) @ weights)
    return side_info
