"""Square and cross QAM and π/2-BPSK with their bit labels, and random payloads."""

from dataclasses import dataclass
from functools import cache
from math import prod

import numpy as np

from waveforms import seeded
from waveforms.arrays import Complex, Integers, Real

_BITS = {"qpsk": 2, "16qam": 4, "32qam": 5, "64qam": 6, "128qam": 7, "256qam": 8, "1024qam": 10}
HALF_PI_BPSK = "pi/2-bpsk"
MODULATIONS = (*_BITS, "gaussian", HALF_PI_BPSK)


@dataclass(frozen=True, eq=False)
class Constellation:
    """Points of unit mean power, indexed by label. Get one from ``make_constellation``."""

    name: str
    points: Complex
    bits_per_symbol: int
    spacing: float  # between neighbours
    side: int  # points along the enclosing square
    corner: int  # points along the square that a cross lacks at each corner
    _labels: Integers  # [column, row]

    def decide(self, symbols: Complex) -> Integers:
        """The label of the nearest point to each symbol, in any shape."""
        if not np.isfinite(symbols).all():
            raise ValueError("cannot decide on symbols that are NaN or infinite")
        x, y = np.real(symbols) / self.spacing, np.imag(symbols) / self.spacing
        if not self.corner:
            return np.asarray(self._labels[self._cell(x, 0), self._cell(y, 0)])
        # Beside a missing corner, the smaller coordinate is the one that gives way.
        wide = np.asarray(np.abs(x) > np.abs(y))
        labels: Integers = self._labels[self._cell(x, self.corner * ~wide), self._cell(y, self.corner * wide)]
        return labels

    def _cell(self, coordinate: Real, margin: Integers | int) -> Integers:
        cell: Integers = np.clip(coordinate + self.side / 2, margin, self.side - 1 - margin).astype(np.intp)
        return cell


class _HalfPiBpsk(Constellation):
    """±(1 + j)/√2, times j at the odd places of the last axis, as in NR.

    A label is the bit, plus 2 at an odd place. So there are four points, of which each place can take two.
    """

    def decide(self, symbols: Complex) -> Integers:
        if not np.isfinite(symbols).all():
            raise ValueError("cannot decide on symbols that are NaN or infinite")
        zero = _zero_labels(np.shape(symbols))
        return np.asarray(zero + (np.real(symbols * np.conj(self.points[zero])) < 0))


def _zero_labels(shape: tuple[int, ...]) -> Integers:
    return 2 * (np.arange(shape[-1]) % 2) if shape else np.array(0)


@cache
def make_constellation(name: str) -> Constellation | None:
    """Gray-labelled square QAM, quasi-Gray cross QAM or π/2-BPSK; None for ``gaussian``, which has no points."""
    if name == "gaussian":
        return None
    if name == HALF_PI_BPSK:
        points = np.array([1, -1, 1j, -1j]) * (1 + 1j) / np.sqrt(2)
        points.flags.writeable = False
        return _HalfPiBpsk(name, points, 1, 2.0, 2, 0, np.array([[1, 2], [3, 0]]))
    if name not in _BITS:
        raise ValueError(f"unknown modulation {name!r}; choose from {', '.join(MODULATIONS)}")
    bits = _BITS[name]
    labels = np.arange(1 << bits)
    x = _gray_levels(bits - bits // 2)[labels >> bits // 2]
    y = _gray_levels(bits // 2)[labels % (1 << bits // 2)]
    if bits % 2:
        x, y = _fold_into_cross(x, y)
    edge = int(x.max())
    grid = np.full((edge + 1, edge + 1), -1)
    grid[(x + edge) // 2, (y + edge) // 2] = labels
    rms = float(np.sqrt(np.mean(x**2 + y**2)))
    points = (x + 1j * y) / rms
    points.flags.writeable = False
    return Constellation(name, points, bits, 2 / rms, edge + 1, (edge + 1) // 6 if bits % 2 else 0, grid)


def random_symbols(modulation: str, shape: int | tuple[int, ...], seed: int) -> Complex:
    """Symbols of unit expected power. A seed gives the same ones for ever, and more blocks extend fewer."""
    dimensions = shape if isinstance(shape, tuple) else (shape,)
    count = prod(dimensions)
    constellation = make_constellation(modulation)
    if constellation is None:
        radius, turn = seeded.uniform(seed, "payload", 2 * count).reshape(count, 2).T
        symbols: Complex = np.sqrt(-np.log1p(-radius)) * np.exp(2j * np.pi * turn)
    else:
        labels = seeded.integers(seed, "payload", count, 1 << constellation.bits_per_symbol)
        if modulation == HALF_PI_BPSK:
            labels = labels.reshape(dimensions) + _zero_labels(dimensions)
        symbols = constellation.points[labels]
    return symbols.reshape(dimensions)


def bit_errors(labels_a: Integers, labels_b: Integers) -> Integers:
    """The number of bits in which each pair of labels differs."""
    difference = np.bitwise_xor(labels_a, labels_b)
    errors: Integers = np.zeros(np.shape(difference), np.int64)
    for bit in range(int(np.max(difference, initial=0)).bit_length()):
        errors = errors + ((difference >> bit) & 1)
    return errors


def _gray_levels(bits: int) -> Integers:
    """The odd amplitude of each label on one axis."""
    position = np.arange(1 << bits)
    levels: Integers = 2 * np.argsort(position ^ (position >> 1)) - position[-1]
    return levels


def _fold_into_cross(x: Integers, y: Integers) -> tuple[Integers, Integers]:
    """Move the outer columns of a 2:1 rectangle to above and below it, keeping most neighbours."""
    unit = (int(x.max()) + 1) // 4
    outer, high = np.abs(x) > 3 * unit, np.abs(y) > unit
    new_x = np.sign(x) * np.where(high, np.abs(x) - 2 * unit, 4 * unit - np.abs(x))
    new_y = np.sign(y) * np.where(high, 4 * unit - np.abs(y), np.abs(y) + 2 * unit)
    return np.where(outer, new_x, x), np.where(outer, new_y, y)
