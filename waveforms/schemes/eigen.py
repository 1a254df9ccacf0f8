"""DA-FrFDM with the eigenvector (Candan) DFrFT."""

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.dfrft import PAPER_GRID, eigen_dfrft, hermite_basis
from waveforms.schemes.selective import MAX_CHOICES, SelectiveScheme
from waveforms.search.distortion import GainCurve, rms
from waveforms.search.reference import unit_power

MAX_EIGEN_SUBCARRIERS = 1024


@dataclass(frozen=True, kw_only=True)
class DaFrfdmEigen(SelectiveScheme):
    """Tries ``grid`` angles α = π/2 + π·m/grid, taken modulo π, so m = 0 is OFDM.

    The data subcarriers carry the symbols transformed by π/2 − α. A receiver equalises them in frequency and
    then transforms back, which spreads a faded subcarrier's noise over the block. Near α = 0 the signal is
    single-carrier, which lowers QAM's PAPR for that reason alone.
    """

    name = "da-frfdm-eigen"
    grid: int = PAPER_GRID

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_whole("grid", 1, MAX_CHOICES)

    @property
    def choices(self) -> int:
        return self.grid

    def alpha(self, side_info: Integers) -> Real:
        """The angle that each m stands for, in [0, π)."""
        return np.pi / 2 + np.pi * self._steps(side_info) / self.grid

    def check_size(self, subcarriers: int) -> None:
        if subcarriers > MAX_EIGEN_SUBCARRIERS:
            raise ValueError(
                f"{self.name} takes at most {MAX_EIGEN_SUBCARRIERS} subcarriers, got {subcarriers}"
            )
        super().check_size(subcarriers)

    def _steps(self, side_info: Integers) -> Integers:
        return np.where(2 * np.asarray(side_info) < self.grid, side_info, np.asarray(side_info) - self.grid)

    def to_subcarriers(self, symbols: Complex, side_info: Integers) -> Complex:
        return self._turn(symbols, np.pi / 2 - self.alpha(side_info))

    def from_subcarriers(self, subcarriers: Complex, side_info: Integers) -> Complex:
        return self._turn(subcarriers, self.alpha(side_info) - np.pi / 2)

    def _turn(self, blocks: Complex, angles: Real) -> Complex:
        # The transform turns about index 0, which must be the middle of the band.
        active = np.fft.ifftshift(self.active(blocks.shape[1]))
        turned = np.zeros_like(blocks)
        turned[:, active] = eigen_dfrft(blocks[:, active], angles)
        return turned

    def _prepare(self, subcarriers: int) -> tuple[Real, Integers]:
        return hermite_basis(subcarriers - len(self.nulls))

    def _search(self, blocks: Complex, curve: GainCurve | None) -> tuple[Integers, Real]:
        import scipy.fft

        from waveforms.search.compiled import Shortlists, Table, choose

        size, period = blocks.shape[1], 2 * self.grid
        active = np.fft.ifftshift(self.active(size))
        vectors, orders = self._prepare(size)
        by_order = np.zeros((len(active) + 1, size), np.float32)
        by_order[np.ix_(orders, active)] = vectors.T
        steps = self._steps(np.arange(self.grid))
        table, everything = Table.empty(self.grid, size), Shortlists.everything(self.grid, 1)
        side_info, papr_db = np.empty(len(blocks), np.int64), np.empty(len(blocks))
        for b, block in enumerate(blocks):
            # Order n turns by n·π·m/grid, so one FFT over the orders gives every angle's subcarriers.
            terms = by_order * (by_order * unit_power(block)).sum(axis=1, keepdims=True).astype(np.complex64)
            if len(terms) > period:
                terms = (
                    np.pad(terms, ((0, -len(terms) % period), (0, 0))).reshape(-1, period, size).sum(axis=0)
                )
            table.rows[:, :size] = scipy.fft.ifft(terms, period, axis=0, norm="forward")[steps]
            # The candidates are whole blocks here, so the "block" that multiplies them only sets the level.
            level = np.full((1, size), rms(block) if curve else block.any(), np.complex128)
            side_info[b : b + 1], papr_db[b : b + 1] = choose(
                level, table, everything, self.oversampling, curve
            )
        return side_info, papr_db
