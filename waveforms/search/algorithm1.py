"""The paper's Algorithm 1, compiled. ``reference.shortlist`` defines its set Ω.

Listing Ω takes eight transforms at every fine point. Its member of lowest peak can be had from under three:
go through the fine points from the lowest peak up until one is a local minimum of I, and then show that too
few points have a lower I to push it out of the budget. Where that fails, or peaks tie, Ω is listed after all.
"""

from typing import Any, NamedTuple

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.search import butterflies as step
from waveforms.search.jit import ZERO, entry, inner
from waveforms.search.lanes import LANES
from waveforms.search.reference import TIE
from waveforms.search.transform import KEEP_SAMPLES, clear, gather, product, transform, whole_peak

# How many points are asked together whether they are minima. About every other low peak is one.
ASKED = 4
# Two float32 sums of the same I, in different orders, differ by far less than this factor.
_ROUNDING = 1.001


class Room(NamedTuple):
    """Working memory, beyond that of every search."""

    ramped: Complex  # [8, N]: the block times each ramp
    bounds: Real  # [2, points in whole tiles]: lower bounds on each point's peak, and on its 4N·I
    others: Integers  # a second list of points
    powers: Real  # [ASKED]


@entry
def find_shortlists(
    blocks: Complex,
    rows: Complex,
    edges: Integers,
    wraps: bool,
    budget: int,
    ramps: Complex,
    bounding: int,
    ramp_tiles: Real,
    scratch: Any,
    room: Room,
    shortlists: Integers,
    counts: Integers,
) -> None:
    """Ω for each block, or with ``bounding`` perhaps only its member of lowest peak.

    ``ramps`` advance z by 0, ½, ¼ and ¾ of a sample; the same four times j·k² follow, for dz/dA. The first
    ``bounding`` of them give samples that are among the N·L of ``ramp_tiles``, and so bound the peak.
    """
    radices, roots, work, tile, factors, lanes, levels, slopes, points = scratch
    ramped, bounds, others, powers = room
    for b in range(len(blocks)):
        for r in range(len(ramps)):
            product(ramped[r], blocks, b, ramps, r)
        for at in range(len(edges)):
            points[at] = edges[at]
        _surrogates(rows, points, len(edges), ramped, radices, roots, work, tile, levels, slopes)
        count = _fine_points(edges, wraps, len(roots), levels, slopes, points)

        if bounding:
            clear(bounds[0], count)
            clear(bounds[1], count)
            _raise_bounds(rows, points, count, ramped[:bounding], radices, roots, work, tile, bounds)
            best = second = np.float32(np.inf)
            chosen, level, asked = ZERO, np.float32(0), ASKED
            while asked == ASKED:
                asked = ZERO
                while asked < ASKED:
                    at = _take_lowest(bounds[0], count - 1, best * (1 + 2 * TIE))
                    if at < 0:
                        break
                    if points[at + 1] == points[at] + 1:
                        product(factors, blocks, b, rows, points[at])
                        powers[asked] = whole_peak(ramp_tiles, factors, radices, roots, work, lanes)
                        others[2 * asked], others[2 * asked + 1] = points[at], points[at + 1]
                        asked += powers[asked] <= best * (1 + 2 * TIE)
                _surrogates(rows, others, 2 * asked, ramped, radices, roots, work, tile, levels, slopes)
                for i in range(asked):
                    if slopes[2 * i] <= 0 <= slopes[2 * i + 1]:
                        second = min(second, max(best, powers[i]))
                        if powers[i] < best:
                            best, chosen, level = powers[i], others[2 * i], levels[2 * i]

            if second > best * (1 + 2 * TIE):
                # Every sample adds to I, so each further ramp clears more points of having a lower one.
                rivals = _keep_below(level * _ROUNDING, bounds[1], points, count, others)
                for r in range(bounding, 4):
                    if rivals > budget:
                        _raise_bounds(
                            rows, others, rivals, ramped[r : r + 1], radices, roots, work, tile, bounds
                        )
                        rivals = _keep_below(level * _ROUNDING, bounds[1], others, rivals, others)
                if rivals <= budget:
                    shortlists[b, 0], counts[b] = chosen, 1
                    continue

        _surrogates(rows, points, count, ramped, radices, roots, work, tile, levels, slopes)
        counts[b] = _lowest_minima(points, count, levels, slopes, budget, shortlists[b])


@inner
def _fine_points(
    edges: Integers, wraps: bool, size: int, levels: Real, slopes: Real, points: Integers
) -> int:
    """List each fine point once, in ascending order, and the one past an interval's end too."""
    lowest = highest = levels[0]
    for at in range(len(edges)):
        lowest, highest = min(lowest, levels[at]), max(highest, levels[at])
    count = 0
    if highest - lowest > TIE * (4 * size + highest):
        if wraps and slopes[len(edges) - 2] <= 0 <= slopes[len(edges) - 1]:
            points[0], points[1], count = 0, 1, 2
        for i in range(len(edges) - 1):
            if slopes[i] <= 0 <= slopes[i + 1]:
                start = max(edges[i], points[count - 1] + 1) if count else edges[i]
                for m in range(start, min(edges[i + 1] + 1, edges[-1]) + 1):
                    points[count] = m
                    count += 1
    return count


@inner
def _lowest_minima(
    points: Integers, count: int, levels: Real, slopes: Real, budget: int, shortlist: Integers
) -> int:
    """List the ``budget`` lowest local minima of I among the points, or else m = 0."""
    kept = 0
    for at in range(count - 1):
        if points[at + 1] == points[at] + 1 and slopes[at] <= 0 <= slopes[at + 1]:
            points[kept], levels[kept] = points[at], levels[at]
            kept += 1
    for _ in range(kept - budget):
        worst, highest = 0, levels[0]
        for at in range(kept):
            if levels[at] >= highest:
                worst, highest = at, levels[at]
        levels[worst] = -1
    shortlist[0] = count = 0
    for at in range(kept):
        if levels[at] >= 0:
            shortlist[count] = points[at]
            count += 1
    return max(count, 1)


@inner
def _take_lowest(values: Real, count: int, limit: Any) -> int:
    """Where the lowest value under ``limit`` is, or −1. It is struck out."""
    where, lowest = -1, np.float32(limit)
    for at in range(count):
        if values[at] < lowest:
            where, lowest = at, values[at]
    if where >= 0:
        values[where] = np.inf
    return where


@inner
def _keep_below(limit: Any, values: Real, points: Integers, count: int, kept: Integers) -> int:
    """List the points whose values are at most ``limit``, and close up the values to match."""
    found = 0
    for at in range(count):
        value = values[at]
        kept[found], values[found] = points[at], value
        found += value <= limit
    return found


@inner
def _raise_bounds(
    rows: Complex,
    points: Integers,
    count: int,
    ramped: Complex,
    radices: Integers,
    roots: Complex,
    work: Real,
    tile: Real,
    bounds: Real,
) -> None:
    """Take each ramp's N samples into the bounds on each point's peak and level."""
    for first in range(0, count, LANES):
        gather(tile, rows, points, first, count)
        for r in range(len(ramped)):
            transform(tile, ZERO, ramped[r], radices, roots, work, bounds[0], first, -bounds.shape[1])


@inner
def _surrogates(
    rows: Complex,
    points: Integers,
    count: int,
    ramped: Complex,
    radices: Integers,
    roots: Complex,
    work: Real,
    tile: Real,
    levels: Real,
    slopes: Real,
) -> None:
    """4N·I, and a positive multiple of dI/dA, at each point."""
    second = work[1:]
    clear(levels, count)
    clear(slopes, count)
    for first in range(0, count, LANES):
        gather(tile, rows, points, first, count)
        for r in (0, 2, 1, 3):
            transform(tile, ZERO, ramped[r], radices, roots, work, levels, KEEP_SAMPLES, ZERO)
            transform(tile, ZERO, ramped[4 + r], radices, roots, second, levels, KEEP_SAMPLES, ZERO)
            step.add_surrogate(levels, slopes, first, work, second, len(roots))
