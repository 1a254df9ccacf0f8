"""The first study: the distribution of a block's PAPR, and what each search costs."""

from typing import Any

import numpy as np

from testbed.paper.setting import CURVES, SUBCARRIERS
from waveforms.arrays import Real
from waveforms.constellations import random_symbols
from waveforms.schemes.chirp import DaFrfdm
from waveforms.search import reference

THRESHOLDS_DB = np.arange(150, 651) / 50
_COUNTED_BLOCKS = 100


def summarise(papr_db: Real) -> dict[str, Any]:
    """Mean, levels and CCDF, Pr(PAPR > threshold) at ``THRESHOLDS_DB``."""
    ordered = np.sort(papr_db).astype(np.float64)
    return {
        "mean_db": float(ordered.mean()),
        "ccdf_1e-2": level(ordered, 1e-2),
        "ccdf_1e-3": level(ordered, 1e-3),
        "ccdf": (1 - np.searchsorted(ordered, THRESHOLDS_DB, side="right") / len(ordered)).tolist(),
    }


def level(ordered: Real, probability: float) -> dict[str, float | None]:
    """The PAPR exceeded with that probability, and its 95 % interval from order statistics.

    What there are too few blocks to tell is None.
    """
    from scipy.stats import binom

    count = len(ordered)
    low, high = (int(rank) for rank in binom.ppf([0.025, 0.975], count, 1 - probability))
    return {
        "papr_db": float(np.quantile(ordered, 1 - probability)) if count * probability >= 1 else None,
        "low_db": float(ordered[low - 1]),
        "high_db": float(ordered[high]) if high < count else None,
    }


def cost(curve: str, seconds_per_block: float, seed: int) -> dict[str, Any]:
    """Side bits, mean candidates and derivatives a block as the method states them, and measured time."""
    scheme = CURVES[curve]
    candidates, derivatives = float(scheme.choices), 0.0
    if isinstance(scheme, DaFrfdm):
        grid, edges = scheme.grid, reference.coarse_edges(scheme.grid, scheme.choices)
        blocks = random_symbols("64qam", (_COUNTED_BLOCKS, SUBCARRIERS), seed)
        fine = [reference.fine_points(block, grid, grid) for block in blocks]
        derivatives = float(np.mean([len(np.unique(np.concatenate([edges, m, m + 1]) % grid)) for m in fine]))
        candidates = float(
            np.mean([len(reference.shortlist(s, grid, grid, scheme.candidates)) for s in blocks])
        )
    return {
        "side_bits": scheme.side_bits,
        "candidates": candidates,
        "derivatives": derivatives,
        "seconds_per_block": seconds_per_block,
    }
