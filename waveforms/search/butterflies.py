"""The vector steps that the search kernels are built from."""

import math
from collections.abc import Callable

from waveforms.search.distortion import CURVE_POINTS
from waveforms.search.lanes import LANES, Complexes, Index, Memory, Reals, lanewise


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
    _keep_greatest(peaks, peak, [y.dot(y) for y in _inverse_dft([work[at + i] for i in range(8)])])


@lanewise
def last_radix8_of_chirps(peaks: Memory, peak: Index, apart: Index, work: Memory, at: Index) -> None:
    """``last_radix8`` for the eight chirps A + i·π/8 at once, whose peaks lie ``apart``.

    exp(jπ·i·k²/8) depends only on k mod 8, so all eight share every earlier stage. Here it is
    (1, a, b, ±a, 1, ±a, b, a) with a = exp(jπ·i/8), b = jⁱ and ± = (−1)ⁱ. The outputs are E ± O from the even
    and odd inputs; the greater has power |E|² + |O|² + 2·|Re(E*·O)|, and i + 4 has Im in place of Re.
    """
    x = [work[at + i] for i in range(8)]
    evens = _inverse_dft(x[::2]), _inverse_dft([x[0], x[2].times_j(), x[4], x[6].times_j()])
    sixteenth = math.cos(math.pi / 8), math.sin(math.pi / 8)
    turned = _inverse_dft([x[1], -x[3], -x[5], x[7]])
    odds = _inverse_dft(x[1::2]), [y * sixteenth[0] + y.times_j() * sixteenth[1] for y in turned]
    for i in range(4):
        powers: tuple[list[Reals], list[Reals]] = [], []
        for q, odd in enumerate(odds[i % 2]):
            even = evens[i % 2][(q + i // 2 * 2) % 4]
            total = even.dot(even) + odd.dot(odd)
            quarters, diagonal = divmod(q + i // 2, 2)
            if diagonal:
                odd = odd + odd.times_j()
            for part, value in enumerate((odd, odd.times_j())):
                cross = abs(even.dot(value)) * (math.sqrt(2) if diagonal else 2)
                powers[(part + quarters) % 2].append(total + cross)
        _keep_greatest(peaks, peak + apart * i, powers[0])
        _keep_greatest(peaks, peak + apart * (i + 4), powers[1])


def _keep_greatest(peaks: Memory, peak: Index, powers: list[Reals]) -> None:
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
def transpose(tile: Memory, column: Index, rows: Memory, width: Index, members: Memory, first: Index) -> None:
    """Sixteen floats, from ``column`` on, of 16 chosen rows: one row into each lane."""
    vectors = [rows.load(members.whole_number(first + lane) * width + column) for lane in range(LANES)]
    half = LANES // 2
    zips = [[start + lane // 2 + lane % 2 * LANES for lane in range(LANES)] for start in (0, half)]
    for _ in range(half.bit_length()):
        vectors = [vectors[i].shuffle(vectors[i + half], lanes) for i in range(half) for lanes in zips]
    for i, vector in enumerate(vectors):
        tile.store((column + i) * LANES, vector)
