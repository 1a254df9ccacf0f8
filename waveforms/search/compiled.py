"""The fast searches: lays out tables and working memory for the kernels. Importing this loads numba."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.search import kernels
from waveforms.search.algorithm1 import ASKED, Room, find_shortlists
from waveforms.search.distortion import GainCurve, rms
from waveforms.search.lanes import LANES


@dataclass(frozen=True, eq=False)
class Table:
    """Candidates in the kernels' layouts. Without ``tiles``, a search lays out the rows as it needs them.

    ``apart``, unless 0, says that the rows are chirps and that so many rows on, A has grown by π/8.
    """

    rows: Complex
    tiles: Real
    apart: int = 0

    @classmethod
    def empty(cls, count: int, size: int) -> "Table":
        """Room for ``count`` candidates of ``size`` subcarriers, to be written to rows[:, :size]."""
        rows = _aligned(count, 2 * _round_up(size, 2)).view(np.complex64)
        return cls(rows, _aligned(0, size, 2, LANES))

    @classmethod
    def build(cls, sequences: Callable[[Integers], Complex], count: int, size: int) -> "Table":
        """The first ``count`` sequences, of ``size`` subcarriers each."""
        table = cls.empty(count, size)
        step = max(1, (1 << 17) // size)
        for start in range(0, count, step):
            table.rows[start : start + step, :size] = sequences(np.arange(start, min(start + step, count)))
        return table

    def tiled(self, chirp_grid: int = 0) -> "Table":
        """For blocks that each try every row. ``chirp_grid`` says that the rows are that grid's chirps."""
        size = self.tiles.shape[1]
        apart = chirp_grid // 8 if chirp_grid % 8 == size % 8 == 0 else 0
        return Table(self.rows, _tiles(self.rows[: apart or None, :size]), apart)


class Shortlists(NamedTuple):
    """Block b tries members[b, :counts[b]]; one row of members serves all. The rest of a row is scratch."""

    members: Integers
    counts: Integers

    @classmethod
    def everything(cls, choices: int, blocks: int) -> "Shortlists":
        return cls(np.arange(choices + LANES, dtype=np.int64)[None], np.full(blocks, choices, np.int64))


def choose(
    blocks: Complex, table: Table, shortlists: Shortlists, oversampling: int, curve: GainCurve | None
) -> tuple[Integers, Real]:
    """Each block's row of lowest peak, or of least distortion by ``curve``, and its PAPR in dB."""
    size, tiles = blocks.shape[1], table.tiles
    if curve is not None:
        shortlists, tiles = _least_distorted(blocks, table, shortlists, curve), tiles[:0]
    side_info, powers = np.empty(len(blocks), np.int64), np.empty(len(blocks))
    kernels.lowest_peaks(
        _normalised(blocks),
        table.rows,
        tiles,
        table.apart,
        *shortlists,
        *_ramps(size, oversampling),
        _scratch(size, len(table.rows)),
        side_info,
        powers,
    )
    return side_info, 10 * np.log10(np.maximum(powers, 1))


def algorithm1(
    blocks: Complex, table: Table, edges: Integers, wraps: bool, budget: int, oversampling: int | None = None
) -> Shortlists:
    """Each block's shortlist. The table runs to m = edges[-1]; ``wraps`` says that is m = 0 again.

    Given ``oversampling``, a shortlist may be cut down to its member of lowest peak, which is quicker to find.
    """
    size, points = blocks.shape[1], _round_up(len(table.rows) + 2 * ASKED, LANES) + LANES
    ramps = _ramps(size, 4)[0][[0, 2, 1, 3]]
    # With a tiny budget the lowest peak is seldom within it, and looking for that first only adds work.
    bounding = 0 if oversampling is None or budget < 4 else 2 - oversampling % 2
    # k² less a term linear in k, which only shifts the block in time; centring it spares float32's digits.
    derivative = (1j * (np.arange(size) / size - 0.5) ** 2).astype(np.complex64)
    members = np.empty((len(blocks), min(budget, len(table.rows)) + LANES), np.int64)
    found = Shortlists(members, np.empty(len(blocks), np.int64))
    find_shortlists(
        _normalised(blocks),
        table.rows,
        edges.astype(np.int64),
        wraps,
        budget,
        np.vstack([ramps, ramps * derivative]),
        bounding,
        _ramps(size, oversampling or 1)[1],
        _scratch(size, points),
        Room(
            np.empty((8, size), np.complex64),
            _aligned(2, points),
            np.empty(points, np.int64),
            _aligned(ASKED),
        ),
        *found,
    )
    return found


def _least_distorted(blocks: Complex, table: Table, shortlists: Shortlists, curve: GainCurve) -> Shortlists:
    """Each shortlist cut down to the one row that the amplifier distorts least."""
    size = blocks.shape[1]
    side_info = np.empty(len(blocks), np.int64)
    kernels.least_distortions(
        _normalised(blocks),
        table.rows,
        *shortlists,
        _ramps(size, 4)[0],
        curve.deviation,
        (rms(blocks) / curve.step).astype(np.complex64),
        _scratch(size, len(table.rows)),
        _aligned(3, LANES),
        side_info,
    )
    return Shortlists(np.repeat(side_info[:, None], LANES, axis=1), np.ones(len(blocks), np.int64))


def _scratch(size: int, candidates: int) -> tuple[Integers | Complex | Real, ...]:
    """The transform's plan, then two work areas, a tile, a block, a vector and three values a candidate."""
    radices, roots = _plan(size)
    return (
        radices,
        roots,
        _aligned(2, size + int(radices.max()), 2, LANES),
        _aligned(1, _round_up(size, 2), 2, LANES),
        np.empty(size, np.complex64),
        _aligned(LANES),
        _aligned(2 * candidates + LANES),  # chirps come in eights, even when half are out of range
        _aligned(candidates + LANES),
        np.empty(candidates + LANES, np.int64),
    )


@lru_cache(maxsize=16)
def _plan(size: int) -> tuple[Integers, Complex]:
    """The transform's radices, with 8 last and first where it can be, and its roots of unity."""
    radices, rest = [], size
    for radix in (8, 4, *range(2, size + 1)):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    roots = np.exp(2j * np.pi * np.arange(size) / size).astype(np.complex64)
    return np.array(radices[1:] + radices[:1] or [1], np.int64), roots


@lru_cache(maxsize=16)
def _ramps(size: int, oversampling: int) -> tuple[Complex, Real]:
    """The phase ramps that advance a block by 0, 1, … L − 1 fine samples, as rows and as tiles."""
    turns = np.outer(np.arange(oversampling), np.arange(size)) / (size * oversampling)
    ramps = np.exp(2j * np.pi * turns).astype(np.complex64)
    return ramps, _tiles(ramps)


def _tiles(rows: Complex) -> Real:
    """[tiles, N, 2, LANES], with zeros in the lanes that are left over."""
    tiles = _aligned(-(-len(rows) // LANES), rows.shape[1], 2, LANES)
    for tile, start in zip(tiles, range(0, len(rows), LANES), strict=True):
        some = rows[start : start + LANES].T
        tile[:, 0, : some.shape[1]], tile[:, 1, : some.shape[1]] = some.real, some.imag
    return tiles


def _normalised(blocks: Complex) -> Complex:
    """Scaled so that an unscaled inverse FFT has unit mean power, which keeps float32 in range."""
    scaled = np.empty(blocks.shape, np.complex64)
    kernels.normalise(np.require(blocks, np.complex128, ["C", "W"]).view(np.float64), scaled.view(np.float32))
    return scaled


def _aligned(*shape: int) -> Real:
    """float32 zeros that start on a cache line, so that no vector straddles two."""
    spare = np.zeros(prod(shape) + 16, np.float32)
    start = -spare.ctypes.data % 64 // 4
    return spare[start : start + prod(shape)].reshape(shape)


def _round_up(value: int, multiple: int) -> int:
    return -(-value // multiple) * multiple
