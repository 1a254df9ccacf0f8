"""The vector steps that the search kernels are built from."""

import itertools
import math
from collections.abc import Callable

from waveforms.search.distortion import CURVE_POINTS
from waveforms.search.lanes import LANES, Complexes, Index, Memory, Reals, accumulate, each, lanewise


def _inverse_dft(x: list[Complexes]) -> list[Complexes]:
    """Unscaled and unrolled, for a length of 2, 4, 8 or an odd number."""
    size = len(x)
    if size % 2:
        return _odd_inverse_dft(x)
    even, odd = _inverse_dft(x[::2]), _inverse_dft(x[1::2])
    for q, value in enumerate(odd):
        eighths = 8 * q // size
        if eighths % 2:
            value = (value + value.times_j()) * math.sqrt(0.5)
        odd[q] = value.times_j() if eighths >= 2 else value
    pairs = list(zip(even, odd, strict=True))
    return [a + b for a, b in pairs] + [a - b for a, b in pairs]


def _odd_inverse_dft(x: list[Complexes]) -> list[Complexes]:
    size = len(x)
    half = range(1, size // 2 + 1)
    sums, differences = [x[i] + x[-i] for i in half], [(x[i] - x[-i]).times_j() for i in half]
    y = [sum(sums, x[0])] * size
    for q in half:
        angles = [2 * math.pi * i * q / size for i in half]
        even = sum((value * math.cos(angle) for value, angle in zip(sums, angles, strict=True)), x[0])
        first, *rest = (value * math.sin(angle) for value, angle in zip(differences, angles, strict=True))
        odd = sum(rest, first)
        y[q], y[-q] = even + odd, even - odd
    return y


def _finish(x: list[Complexes], work: Memory, at: Index, stride: Index, roots: Memory, turn: Index) -> None:
    for q, value in enumerate(_inverse_dft(x)):
        work[at + stride * q] = value * roots.broadcast(turn * q) if q else value


def _stage(radix: int) -> Callable[..., None]:
    """A stage of decimation-in-frequency butterflies, in place."""

    def stage(work: Memory, groups: Index, stride: Index, roots: Memory) -> None:
        with each(groups) as group, each(stride) as j:
            at = group * stride * radix + j
            _finish([work[at + stride * i] for i in range(radix)], work, at, stride, roots, groups * j)

    return lanewise(stage)


radix2, radix3, radix4, radix5, radix8 = map(_stage, (2, 3, 4, 5, 8))


@lanewise
def first_radix8(
    work: Memory, at: Index, stride: Index, roots: Memory, tiles: Memory, tile: Index, factors: Memory
) -> None:
    """The first butterfly, reading tile × factors so that the product is never stored."""
    x = [tiles[tile + at + stride * i] * factors.broadcast(at + stride * i) for i in range(8)]
    _finish(x, work, at, stride, roots, at)


@lanewise
def last_radix8(peaks: Memory, peak: Index, work: Memory, at: Index) -> None:
    """The last butterfly, keeping only the greatest power."""
    _keep_greatest(peaks, peak, [y.dot(y) for y in _inverse_dft([work[at + i] for i in range(8)])])


@lanewise
def last_radix8_with_level(peaks: Memory, peak: Index, level: Index, work: Memory, at: Index) -> None:
    """``last_radix8``, which also adds its samples' share of I at ``level``."""
    powers = [y.dot(y) for y in _inverse_dft([work[at + i] for i in range(8)])]
    _keep_greatest(peaks, peak, powers)
    _add_level(peaks, level, powers)


@lanewise
def last_radix8_of_chirps(peaks: Memory, peak: Index, apart: Index, work: Memory, at: Index) -> None:
    """``last_radix8`` for the eight chirps A + i·π/8 at once, whose peaks lie ``apart``.

    exp(jπ·i·k²/8) depends only on k mod 8, so all eight share every earlier stage. Here it is
    (1, a, b, ±a, 1, ±a, b, a) with a = exp(jπ·i/8), b = jⁱ and ± = (−1)ⁱ. The outputs are E ± O from the even
    and odd inputs; the greater has power |E|² + |O|² + 2·|Re(E*·O)|, and i + 4 has Im in place of Re.

    It goes in four parts, by the parities of i and of the output, so that each fits in 16 registers.
    """
    for odd_chirp, odd_output in itertools.product((0, 1), repeat=2):
        x = [work[at + k] for k in range(8)]
        if odd_chirp:
            x[2], x[3], x[5], x[6] = x[2].times_j(), -x[3], -x[5], x[6].times_j()
        folded = [x[k] - x[k + 4] if odd_output else x[k] + x[k + 4] for k in range(4)]
        if odd_output:
            folded[2:] = [value.times_j() for value in folded[2:]]
        evens = folded[0] + folded[2], folded[0] - folded[2]
        odds = folded[1] + folded[3], folded[1] - folded[3]
        if odd_chirp:
            odds = _turn(odds[0], math.pi / 8), _turn(odds[1], math.pi / 8)
        for upper in (0, 1):
            powers: tuple[list[Reals], list[Reals]] = [], []
            for half, odd in enumerate(odds):
                even = evens[half ^ upper]
                total = even.dot(even) + odd.dot(odd)
                quarters, diagonal = divmod(2 * half + odd_output + upper, 2)
                if diagonal:
                    odd = odd + odd.times_j()
                for part, value in enumerate((odd, odd.times_j())):
                    cross = abs(even.dot(value)) * (math.sqrt(2) if diagonal else 2)
                    powers[(part + quarters) % 2].append(total + cross)
            i = odd_chirp + 2 * upper
            _keep_greatest(peaks, peak + apart * i, powers[0])
            _keep_greatest(peaks, peak + apart * (i + 4), powers[1])


def _turn(value: Complexes, angle: float) -> Complexes:
    return value * math.cos(angle) + value.times_j() * math.sin(angle)


def _keep_greatest(peaks: Memory, peak: Index, powers: list[Reals]) -> None:
    while len(powers) > 1:
        powers = [a.maximum(b) for a, b in zip(powers[::2], powers[1::2], strict=True)]
    peaks.store(peak, powers[0].maximum(peaks.load(peak)))


def _add_level(levels: Memory, level: Index, powers: list[Reals]) -> None:
    squares = [(power - 1.0) * (power - 1.0) for power in powers]
    first, *rest = (square * square for square in squares)
    levels.store(level, levels.load(level) + sum(rest, first))


@lanewise
def raise_level(levels: Memory, level: Index, work: Memory, count: Index) -> None:
    with each(count) as at:
        value = work[at]
        _add_level(levels, level, [value.dot(value)])


@lanewise
def raise_peak(peaks: Memory, peak: Index, work: Memory, count: Index) -> None:
    def keep(at: Index, greatest: list[Reals]) -> list[Reals]:
        value = work[at]
        return [value.dot(value).maximum(greatest[0])]

    peaks.store(peak, *accumulate(count, [peaks.load(peak)], keep))


@lanewise
def multiply(target: Memory, to: Index, source: Memory, at: Index, factors: Memory, factor: Index) -> None:
    target[to] = source[at] * factors.broadcast(factor)


@lanewise
def multiply_add(
    target: Memory, to: Index, source: Memory, at: Index, factors: Memory, factor: Index
) -> None:
    target[to] = target[to] + source[at] * factors.broadcast(factor)


@lanewise
def add_surrogate(levels: Memory, slopes: Memory, to: Index, z: Memory, dz: Memory, count: Index) -> None:
    """The share that ``count`` samples have of I and of dI/dA, for a block of unit mean power."""

    def add(at: Index, sums: list[Reals]) -> list[Reals]:
        value = z[at]
        g = value.dot(value) - 1.0
        cube = g * g * g
        return [sums[0] + cube * g, sums[1] + cube * value.dot(dz[at])]

    level, slope = accumulate(count, [levels.load(to), slopes.load(to)], add)
    levels.store(to, level)
    slopes.store(to, slope)


@lanewise
def add_distortion(
    sums: Memory, to: Index, work: Memory, at: Index, curve: Memory, scales: Memory, block: Index
) -> None:
    """Add |z|²·|e|², and |z|²·e as two parts, where e is the gain curve at |z|·scales[block]."""
    z = work[at]
    power = z.dot(z)
    gain = curve.interpolate(power.sqrt() * scales.broadcast(block).real, CURVE_POINTS - 2)
    for row, term in enumerate((gain.dot(gain), gain.real, gain.imag)):
        offset = to + row * LANES
        sums.store(offset, sums.load(offset) + power * term)


@lanewise
def transpose(tile: Memory, rows: Memory, width: Index, fours: Index, members: Memory, first: Index) -> None:
    """One chosen row into each lane. A row has ``width`` floats, which is 4 × ``fours``."""
    starts = [members.whole_number(first + lane) * width for lane in range(LANES)]
    with each(fours) as at:
        for i, vector in enumerate(rows.four_each([start + at * 4 for start in starts])):
            tile.store((at * 4 + i) * LANES, vector)
