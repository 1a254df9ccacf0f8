"""The compiled searches. ``compiled.py`` prepares their arguments; nothing here checks or allocates.

A tile holds 16 candidates, one in each lane: float32 [N, 2, 16]. ``rows`` holds the same candidates one
after another, complex64 [C, N rounded up to 8], for picking single ones. Sample n + r/L of a block is
sample n of the transform of the block times a phase ramp, so every transform here has N points.

numba renews its cache when this file changes, and not when ``lanes.py`` or ``butterflies.py`` does.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.search import butterflies as step
from waveforms.search.lanes import LANES
from waveforms.search.reference import TIE

Function = TypeVar("Function", bound=Callable[..., Any])

# No reference counts (nothing allocates) and no wrappers that go unused: both cost time to compile.
_OPTIONS = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def _inner(function: Function) -> Function:
    return cast(Function, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def _entry(function: Function) -> Function:
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # nowhere to write a cache
        return cast(Function, numba.njit(**_OPTIONS)(function))


# Plain integers would make numba compile a function again for each constant that it is called with.
_ZERO: Any = np.int64(0)
_KEEP_SAMPLES: Any = np.int64(-1)


@_inner
def _transform(
    tiles: Real,
    tile: int,
    factors: Complex,
    radices: Integers,
    roots: Complex,
    work: Real,
    peaks: Real,
    peak: int,
    apart: int,
) -> None:
    """Raise peaks[peak:peak + 16] to the peak power of IFFT(tile × factors).

    With ``_KEEP_SAMPLES`` for ``peak``, leave the samples in work[:N] instead, in a fixed scrambled order.
    With ``apart``, the tile holds chirps, and the seven more that follow each at steps of π/8 are done too.
    """
    size = len(roots)
    span, groups, first, last = size, 1, 0, len(radices)
    if last > 1 and radices[0] == 8:
        span, groups, first = size >> 3, 8, 1
        for at in range(span):
            step.first_radix8(work, at, span, roots, tiles, tile * size, factors)
    else:
        for at in range(size):
            step.multiply(work, at, tiles, tile * size + at, factors, at)
    fused = peak >= 0 and radices[last - 1] == 8
    for stage in range(first, last - fused):
        radix = radices[stage]
        stride = span // radix
        for group in range(groups):
            for j in range(stride):
                at, turn = group * span + j, groups * j
                if radix == 8:
                    step.radix8(work, at, stride, roots, turn)
                elif radix == 4:
                    step.radix4(work, at, stride, roots, turn)
                elif radix == 2:
                    step.radix2(work, at, stride, roots, turn)
                elif radix == 3:
                    step.radix3(work, at, stride, roots, turn)
                elif radix == 5:
                    step.radix5(work, at, stride, roots, turn)
                else:  # any other prime, as a direct sum in work[N:]
                    for q in range(radix):
                        step.multiply(work, size + q, work, at, roots, 0)
                    for i in range(1, radix):
                        root, advance = 0, i * groups * stride
                        for q in range(radix):
                            step.multiply_add(work, size + q, work, at + i * stride, roots, root)
                            root += advance if root + advance < size else advance - size
                    for q in range(radix):
                        step.multiply(work, at + q * stride, work, size + q, roots, turn * q)
        span, groups = stride, groups * radix
    if apart:
        for group in range(groups):
            step.last_radix8_of_chirps(peaks, peak, apart, work, 8 * group)
    elif fused:
        for group in range(groups):
            step.last_radix8(peaks, peak, work, 8 * group)
    elif peak >= 0:
        for at in range(size):
            step.raise_peak(peaks, peak, work, at)


@_inner
def _gather(tile: Real, rows: Complex, members: Integers, first: int, count: int) -> None:
    """Fill a tile from rows[members[first:first + 16]], repeating the last member beyond ``count``."""
    for at in range(count, first + LANES):
        members[at] = members[count - 1]
    width = 2 * rows.shape[1]
    for column in range(0, width, LANES):
        step.transpose(tile, column, rows, width, members, first)


@_inner
def _product(target: Complex, a: Complex, a_row: int, b: Complex, b_row: int) -> None:
    for k in range(len(target)):
        target[k] = a[a_row, k] * b[b_row, k]


@_inner
def _clear(values: Real, count: int) -> None:
    """Zero as many whole tiles' worth as ``count`` needs."""
    for at in range((count + LANES - 1) & -LANES):
        values[at] = 0


@_entry
def normalise(blocks: Real, scaled: Real) -> None:
    """Scale each row to unit energy. In numpy this would hold the interpreter long enough to slow threads."""
    for b in range(len(blocks)):
        largest = energy = 0.0
        for k in range(blocks.shape[1]):
            largest = max(largest, abs(blocks[b, k]))
        shrink = 1 / max(largest, 1e-300)  # so that the squares neither overflow nor vanish
        for k in range(blocks.shape[1]):
            energy += (blocks[b, k] * shrink) ** 2
        rest = 1 / np.sqrt(energy) if energy else 0.0
        for k in range(blocks.shape[1]):
            scaled[b, k] = blocks[b, k] * shrink * rest


@_entry
def lowest_peaks(
    blocks: Complex,
    rows: Complex,
    tiles: Real,
    apart: int,
    shortlists: Integers,
    counts: Integers,
    ramps: Complex,
    ramp_tiles: Real,
    scratch: Any,
    side_info: Integers,
    powers: Real,
) -> None:
    """The row with the lowest peak for each block, and that peak's power.

    The peak over some samples is a lower bound on the peak over all. Every candidate gets the N Nyquist
    samples; those still in the running get the N between them; and only those whose bound is still below the
    best so far get all N·L. Block b tries shortlists[b, :counts[b]], or with ``tiles`` every row.
    """
    radices, roots, work, tile, factors, lanes, bounds, tighter, running = scratch
    for b in range(len(blocks)):
        members, count = shortlists[b % len(shortlists)], counts[b]
        _clear(bounds, count)
        for at in range(len(tiles)):
            _transform(tiles, at, blocks[b], radices, roots, work, bounds, at * LANES, apart)
        for first in range(0, 0 if len(tiles) else count, LANES):
            _gather(tile, rows, members, first, count)
            _transform(tile, _ZERO, blocks[b], radices, roots, work, bounds, first, _ZERO)

        # The most promising go first, since a low best prunes the rest.
        floor, ceiling = np.float32(-1), _promising(bounds, count)
        best, chosen = np.float32(np.inf), _ZERO
        for _ in range(2):
            alive = _ZERO
            for at in range(count):
                if (floor < bounds[at]) & (bounds[at] <= ceiling):
                    running[alive], tighter[alive] = members[at], bounds[at]
                    alive += 1
            _product(factors, blocks, b, ramps, len(ramps) // 2)
            for first in range(0, alive, LANES):
                _gather(tile, rows, running, first, alive)
                _transform(tile, _ZERO, factors, radices, roots, work, tighter, first, _ZERO)
            for _ in range(alive):
                lowest, bound = -1, best
                for at in range(alive):
                    if tighter[at] < bound:
                        lowest, bound = at, tighter[at]
                if lowest < 0:
                    break
                tighter[lowest] = np.inf
                _product(factors, blocks, b, rows, running[lowest])
                power = _peak(ramp_tiles, factors, radices, roots, work, lanes)
                if power < best:
                    best, chosen = power, running[lowest]
            floor, ceiling = ceiling, best

        if bounds[0] <= best * (1 + TIE):
            _product(factors, blocks, b, rows, members[0])
            power = _peak(ramp_tiles, factors, radices, roots, work, lanes)
            if power <= best * (1 + TIE):
                best, chosen = power, members[0]
        side_info[b], powers[b] = chosen, best


@_inner
def _promising(bounds: Real, count: int) -> Any:
    """A level that a few tiles' worth of the bounds stay under, found without sorting."""
    ways = LANES if count > 512 else 6
    level = np.float32(0)
    for way in range(min(ways, count)):
        lowest = bounds[way]
        for at in range(way, count, ways):
            lowest = min(lowest, bounds[at])
        level = max(level, lowest)
    return level


@_inner
def _peak(
    ramp_tiles: Real, factors: Complex, radices: Integers, roots: Complex, work: Real, lanes: Real
) -> Any:
    """One candidate's peak over all N·L samples: here the lanes hold the L ramps."""
    _clear(lanes, len(lanes))
    for tile in range(len(ramp_tiles)):
        _transform(ramp_tiles, tile, factors, radices, roots, work, lanes, _ZERO, _ZERO)
    power = lanes[0]
    for lane in range(1, LANES):
        power = max(power, lanes[lane])
    return power


@_entry
def find_shortlists(
    blocks: Complex,
    rows: Complex,
    edges: Integers,
    wraps: bool,
    budget: int,
    ramps: Complex,
    scratch: Any,
    ramped: Complex,
    shortlists: Integers,
    counts: Integers,
) -> None:
    """Algorithm 1's set Ω for each block, as ``reference.shortlist`` defines it.

    ``ramps`` holds four ramps for z and then the same four times j·k², for dz/dA.
    """
    radices, roots, work, tile, _, _, levels, slopes, points = scratch
    choices = edges[-1]
    for b in range(len(blocks)):
        for r in range(len(ramps)):
            _product(ramped[r], blocks, b, ramps, r)
        for at in range(len(edges)):
            points[at] = edges[at]
        _surrogates(rows, points, len(edges), ramped, radices, roots, work, tile, levels, slopes)
        lowest = highest = levels[0]
        for at in range(len(edges)):
            lowest, highest = min(lowest, levels[at]), max(highest, levels[at])

        # Each fine point is listed once, in ascending order, and the one past an interval's end too.
        count = _ZERO
        if highest - lowest > TIE * (4 * len(roots) + highest):
            if wraps and slopes[len(edges) - 2] <= 0 <= slopes[len(edges) - 1]:
                points[0], points[1], count = 0, 1, 2
            for i in range(len(edges) - 1):
                if slopes[i] <= 0 <= slopes[i + 1]:
                    start = max(edges[i], points[count - 1] + 1) if count else edges[i]
                    for m in range(start, min(edges[i + 1] + 1, choices) + 1):
                        points[count] = m
                        count += 1
        _surrogates(rows, points, count, ramped, radices, roots, work, tile, levels, slopes)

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
        shortlists[b, 0] = count = 0
        for at in range(kept):
            if levels[at] >= 0:
                shortlists[b, count] = points[at]
                count += 1
        counts[b] = max(count, 1)


@_inner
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
    _clear(levels, count)
    _clear(slopes, count)
    for first in range(0, count, LANES):
        _gather(tile, rows, points, first, count)
        for r in range(4):
            _transform(tile, _ZERO, ramped[r], radices, roots, work, levels, _KEEP_SAMPLES, _ZERO)
            _transform(tile, _ZERO, ramped[4 + r], radices, roots, second, levels, _KEEP_SAMPLES, _ZERO)
            for at in range(len(roots)):
                step.add_surrogate(levels, slopes, first, work, second, at)


@_entry
def least_distortions(
    blocks: Complex,
    rows: Complex,
    shortlists: Integers,
    counts: Integers,
    ramps: Complex,
    curve: Complex,
    steps_per_rms: Complex,
    scratch: Any,
    sums: Real,
    side_info: Integers,
) -> None:
    """The row that leaves the least error after one complex gain, through a tabulated amplifier.

    ``curve`` is the amplifier's gain over its typical gain, less 1, against amplitude: small numbers, so a
    faint distortion is not lost in a difference of large ones.
    """
    radices, roots, work, tile, factors, lanes, _, _, _ = scratch
    samples = len(roots) * len(ramps)
    for b in range(len(blocks)):
        members, count = shortlists[b % len(shortlists)], counts[b]
        least, side_info[b] = np.inf, members[0]
        for first in range(0, count, LANES):
            _gather(tile, rows, members, first, count)
            for lane in range(LANES):
                sums[0, lane] = sums[1, lane] = sums[2, lane] = 0
            for r in range(len(ramps)):
                _product(factors, blocks, b, ramps, r)
                _transform(tile, _ZERO, factors, radices, roots, work, lanes, _KEEP_SAMPLES, _ZERO)
                for at in range(len(roots)):
                    step.add_distortion(sums, 0, work, at, curve, steps_per_rms, b)
            for lane in range(min(LANES, count - first)):
                real, imag = sums[1, lane] / samples, sums[2, lane] / samples
                error = (sums[0, lane] / samples - real**2 - imag**2) / ((1 + real) ** 2 + imag**2)
                if error < least:
                    # The margin lets the first of several that tie stand.
                    least, side_info[b] = error * (1 - TIE) - 1e-12, members[first + lane]


@_entry
def nearest_to_qam(
    blocks: Complex,
    real: Real,
    imag: Real,
    weights: Real,
    side: int,
    corner: int,
    distances: Real,
    side_info: Integers,
) -> None:
    """The sequence, of [N, C], whose removal brings each block nearest to QAM with a spacing of 1."""
    outer, inner, half = np.float32(side // 2 - 1), np.float32(side // 2 - 1 - corner), np.float32(0.5)
    for b in range(len(blocks)):
        for c in range(len(distances)):
            distances[c] = 0
        for k in range(len(weights)):
            value, weight = blocks[b, k], weights[k]
            for c in range(len(distances)):
                x = abs(value.real * real[k, c] + value.imag * imag[k, c])
                y = abs(value.imag * real[k, c] - value.real * imag[k, c])
                large, small = max(x, y), min(x, y)
                along = large - min(np.floor(large), outer) - half
                across = small - min(np.floor(small), inner) - half
                distances[c] += weight * (along * along + across * across)
        side_info[b] = 0
        for c in range(len(distances)):
            if distances[c] < distances[side_info[b]]:
                side_info[b] = c
