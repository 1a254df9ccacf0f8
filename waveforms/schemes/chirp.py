"""DA-FrFDM with the paper's sampling DFrFT.

θ(n) cancels the transform's time chirp, which leaves OFDM with subcarrier k turned by A·k², A = π·m/grid.
The side information is m.
"""

from dataclasses import dataclass

from waveforms.arrays import Complex, Integers
from waveforms.dfrft import PAPER_GRID, chirps
from waveforms.schemes.selective import MAX_CHOICES, SelectiveScheme
from waveforms.search import reference


@dataclass(frozen=True, kw_only=True)
class ChirpScheme(SelectiveScheme):
    """``grid`` angles span A in [0, π). ``half_range`` keeps those below π/2, as blind recovery needs."""

    grid: int = PAPER_GRID
    half_range: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_whole("grid", 1, MAX_CHOICES)
        self._require_flag("half_range")

    @property
    def choices(self) -> int:
        return (self.grid + 1) // 2 if self.half_range else self.grid

    def sequences(self, side_info: Integers, subcarriers: int) -> Complex:
        return chirps(side_info, subcarriers, self.grid)


@dataclass(frozen=True, kw_only=True)
class DaFrfdmExhaustive(ChirpScheme):
    """Tries every angle."""

    name = "da-frfdm-exhaustive"


@dataclass(frozen=True, kw_only=True)
class DaFrfdm(ChirpScheme):
    """The paper's Algorithm 1: tries at most ``candidates`` angles, local minima of a smooth surrogate."""

    name = "da-frfdm"
    candidates: int = 128

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_whole("candidates", 1, MAX_CHOICES)

    def _shortlist(self, block: Complex) -> Integers:
        return reference.shortlist(block, self.grid, self.choices, self.candidates)
