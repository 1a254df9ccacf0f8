"""The vector steps that the search kernels are built from."""

import math
from collections.abc import Callable

from waveforms.search.lanes import LANES, Complexes, Index, Memory, lanewise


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


def _butterfly(radix: int) -> Callable[..., None]:
    """A decimation-in-frequency butterfly, in place."""

    def butterfly(work: Memory, at: Index, stride: Index, roots: Memory, turn: Index) -> None:
        _finish([work[at + stride * i] for i in range(radix)], work, at, stride, roots, turn)

    return lanewise(butterfly)


radix2, radix3, radix4, radix5, radix8 = map(_butterfly, (2, 3, 4, 5, 8))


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
    powers = [value.dot(value) for value in _inverse_dft([work[at + i] for i in range(8)])]
    while len(powers) > 1:
        powers = [a.maximum(b) for a, b in zip(powers[::2], powers[1::2], strict=True)]
    peaks.store(peak, powers[0].maximum(peaks.load(peak)))


@lanewise
def raise_peak(peaks: Memory, peak: Index, work: Memory, at: Index) -> None:
    value = work[at]
    peaks.store(peak, value.dot(value).maximum(peaks.load(peak)))


@lanewise
def multiply(target: Memory, to: Index, source: Memory, at: Index, factors: Memory, factor: Index) -> None:
    target[to] = source[at] * factors.broadcast(factor)


@lanewise
def multiply_add(
    target: Memory, to: Index, source: Memory, at: Index, factors: Memory, factor: Index
) -> None:
    target[to] = target[to] + source[at] * factors.broadcast(factor)


@lanewise
def add_surrogate(levels: Memory, slopes: Memory, to: Index, z: Memory, dz: Memory, at: Index) -> None:
    """One sample's share of I and of dI/dA, for a block of unit mean power."""
    value = z[at]
    g = value.dot(value) - 1.0
    cube = g * g * g
    level, slope = levels.load(to) + cube * g, slopes.load(to) + cube * value.dot(dz[at])
    levels.store(to, level)
    slopes.store(to, slope)


@lanewise
def transpose(tile: Memory, column: Index, rows: Memory, width: Index, members: Memory, first: Index) -> None:
    """Sixteen floats, from ``column`` on, of 16 chosen rows: one row into each lane."""
    vectors = [rows.load(members.whole_number(first + lane) * width + column) for lane in range(LANES)]
    half = LANES // 2
    zips = [[start + lane // 2 + lane % 2 * LANES for lane in range(LANES)] for start in (0, half)]
    for _ in range(half.bit_length()):
        vectors = [vectors[i].shuffle(vectors[i + half], lanes) for i in range(half) for lanes in zips]
    for i, vector in enumerate(vectors):
        tile.store((column + i) * LANES, vector)
