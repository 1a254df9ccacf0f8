"""Selected mapping."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from waveforms import seeded
from waveforms.arrays import Complex, Integers
from waveforms.schemes.selective import MAX_CHOICES, PhaseScheme


@dataclass(frozen=True, kw_only=True)
class Slm(PhaseScheme):
    """Tries the block as it is and under ``candidates`` − 1 fixed random sequences of ±1 and ±j."""

    name = "slm"
    candidates: int = 128

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_whole("candidates", 1, MAX_CHOICES)

    @property
    def choices(self) -> int:
        return self.candidates

    def sequences(self, side_info: Integers, subcarriers: int) -> Complex:
        factors: Complex = np.array([1, 1j, -1, -1j])[_quarter_turns(self.candidates, subcarriers)[side_info]]
        return factors


@lru_cache(maxsize=4)
def _quarter_turns(candidates: int, subcarriers: int) -> Integers:
    turns = seeded.integers(0, "slm", candidates * subcarriers, 4).astype(np.uint8).reshape(candidates, -1)
    turns[0] = 0
    return turns
