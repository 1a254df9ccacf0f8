"""DA-FrFDM with the paper's sampling DFrFT.

θ(n) cancels the transform's time chirp, which leaves OFDM with subcarrier k turned by A·k², A = π·m/grid.
The side information is m.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from waveforms.arrays import Complex, Integers
from waveforms.dfrft import PAPER_GRID, chirps
from waveforms.schemes.selective import MAX_CHOICES, PhaseScheme
from waveforms.search.reference import coarse_edges

if TYPE_CHECKING:
    from waveforms.search.compiled import Shortlists, Table


@dataclass(frozen=True, kw_only=True)
class ChirpScheme(PhaseScheme):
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

    def _build_table(self, subcarriers: int) -> "Table":
        return self._rows(self.choices, subcarriers).tiled(chirp_grid=self.grid)


@dataclass(frozen=True, kw_only=True)
class DaFrfdm(ChirpScheme):
    """The paper's Algorithm 1: tries at most ``candidates`` angles, local minima of a smooth surrogate."""

    name = "da-frfdm"
    candidates: int = 128

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_whole("candidates", 1, MAX_CHOICES)

    @property
    def search_cost(self) -> float:
        """A derivative takes two transforms of 4N points. A quarter of the coarse intervals are searched finely,
        and about one angle in twelve becomes a candidate."""
        derivatives = len(coarse_edges(self.grid, self.choices)) + self.choices / 4
        return min(self.candidates, max(self.choices / 12, 1)) + derivatives * 2 * 4 / self.oversampling

    def _build_table(self, subcarriers: int) -> "Table":
        # One more angle than can be sent: the slope is needed at the end of the last interval.
        return self._rows(self.choices + 1, subcarriers)

    def _shortlists(self, blocks: Complex, table: "Table") -> "Shortlists":
        from waveforms.search.compiled import algorithm1

        edges = coarse_edges(self.grid, self.choices)
        by_peak = self.oversampling if self.amplifier is None else None
        return algorithm1(blocks, table, edges, not self.half_range, self.candidates, by_peak)
