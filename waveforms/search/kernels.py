"""The compiled searches. ``compiled.py`` prepares their arguments; nothing here checks or allocates."""

from typing import Any

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.search import butterflies as step
from waveforms.search.jit import ZERO, entry, inner
from waveforms.search.lanes import LANES
from waveforms.search.reference import TIE
from waveforms.search.transform import KEEP_SAMPLES, clear, gather, product, transform, whole_peak


@entry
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


@entry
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
        clear(bounds, count)
        for at in range(len(tiles)):
            transform(tiles, at, blocks[b], radices, roots, work, bounds, at * LANES, apart)
        for first in range(0, 0 if len(tiles) else count, LANES):
            gather(tile, rows, members, first, count)
            transform(tile, ZERO, blocks[b], radices, roots, work, bounds, first, ZERO)

        # The most promising go first, since a low best prunes the rest.
        floor, ceiling = np.float32(-1), _promising(bounds, count)
        best, chosen = np.float32(np.inf), ZERO
        for _ in range(2):
            alive = _between(floor, ceiling, bounds, count, running)
            for at in range(alive):
                running[at], tighter[at] = members[running[at]], bounds[running[at]]
            product(factors, blocks, b, ramps, len(ramps) // 2)
            for first in range(0, alive, LANES):
                gather(tile, rows, running, first, alive)
                transform(tile, ZERO, factors, radices, roots, work, tighter, first, ZERO)
            for _ in range(alive):
                lowest, bound = -1, best
                for at in range(alive):
                    if tighter[at] < bound:
                        lowest, bound = at, tighter[at]
                if lowest < 0:
                    break
                tighter[lowest] = np.inf
                product(factors, blocks, b, rows, running[lowest])
                power = whole_peak(ramp_tiles, factors, radices, roots, work, lanes)
                if power < best:
                    best, chosen = power, running[lowest]
            floor, ceiling = ceiling, best

        if bounds[0] <= best * (1 + TIE):
            product(factors, blocks, b, rows, members[0])
            power = whole_peak(ramp_tiles, factors, radices, roots, work, lanes)
            if power <= best * (1 + TIE):
                best, chosen = power, members[0]
        side_info[b], powers[b] = chosen, best


@inner
def _between(floor: Any, ceiling: Any, bounds: Real, count: int, places: Integers) -> int:
    """List where the bounds are above ``floor`` but not ``ceiling``."""
    # No branch to mispredict, and unsigned, which spares numba's test for a negative index.
    found = np.uint64(0)
    for at in range(count):
        places[found] = at
        found += np.uint64((floor < bounds[at]) & (bounds[at] <= ceiling))
    return int(np.int64(found))


@inner
def _promising(bounds: Real, count: int) -> Any:
    """A level that a few tiles' worth of the bounds stay under, found without sorting."""
    ways = 16 if count > 512 else 6
    level = np.float32(0)
    for way in range(min(ways, count)):
        lowest = bounds[way]
        for at in range(way, count, ways):
            lowest = min(lowest, bounds[at])
        level = max(level, lowest)
    return level


@entry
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
            gather(tile, rows, members, first, count)
            for lane in range(LANES):
                sums[0, lane] = sums[1, lane] = sums[2, lane] = 0
            for r in range(len(ramps)):
                product(factors, blocks, b, ramps, r)
                transform(tile, ZERO, factors, radices, roots, work, lanes, KEEP_SAMPLES, ZERO)
                for at in range(len(roots)):
                    step.add_distortion(sums, 0, work, at, curve, steps_per_rms, b)
            for lane in range(min(LANES, count - first)):
                real, imag = sums[1, lane] / samples, sums[2, lane] / samples
                error = (sums[0, lane] / samples - real**2 - imag**2) / ((1 + real) ** 2 + imag**2)
                if error < least:
                    # The margin lets the first of several that tie stand.
                    least, side_info[b] = error * (1 - TIE) - 1e-12, members[first + lane]


@entry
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
