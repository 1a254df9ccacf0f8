"""A polynomial's terms on a record, and least squares on them in bounded memory."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from calibration.amplifiers import four_columns
from waveforms.arrays import Complex, Integers, Real

_CHUNK = 8192
_RIDGE = 1e-11  # only against rounding


def reach_of(terms: Integers) -> int:
    """How many samples to either side the terms look."""
    return int(np.abs(terms[:, 0]).max() + np.abs(terms[:, 1]).max())


def basis(x: Complex, envelope: Real, terms: Integers, rows: Integers) -> Complex:
    """[terms, rows]: each term's value at those consecutive samples. Past its ends the record wraps round."""
    reach, listed = reach_of(terms), four_columns(terms).tolist()
    around = np.arange(rows[0] - reach, rows[-1] + reach + 1) % len(x)
    x, envelope = x[around], envelope[around]
    held = x * (envelope / np.maximum(np.abs(x), 1e-30))  # for a predistorter, whose envelope is limited

    def product(shift: int, power: int, conjugate: int) -> Complex:
        if conjugate:
            return np.asarray(x * held * np.conj(np.roll(held, shift)) * envelope ** (power - 2))
        return np.asarray(x * np.roll(envelope, shift) ** power)

    products = {key: product(*key) for key in {tuple(term[1:]) for term in listed}}
    return np.array([products[s, p, c][reach - d : reach - d + len(rows)] for d, s, p, c in listed])


def chunks(start: int, stop: int) -> list[Integers]:
    return [np.arange(first, min(first + _CHUNK, stop)) for first in range(start, stop, _CHUNK)]


@dataclass(frozen=True, eq=False)
class Equations:
    """The normal equations of min ‖c·values − target‖². Sums and multiples of them are those of the stacked rows."""

    gram: Complex
    moment: Complex
    energy: float  # of the target
    rows: int

    @classmethod
    def none(cls, count: int) -> Self:
        return cls(np.zeros((count, count), complex), np.zeros(count, complex), 0.0, 0)

    @classmethod
    def of(cls, values: Complex, target: Complex) -> Self:
        from scipy.linalg.blas import zherk

        upper = zherk(1.0, values.T, trans=2)
        gram = upper + np.triu(upper, 1).conj().T
        moment = np.conj(values @ np.conj(target))
        return cls(gram, moment, float(np.sum(np.abs(target) ** 2, dtype=float)), len(target))

    def __add__(self, other: "Equations") -> "Equations":
        return Equations(
            self.gram + other.gram,
            self.moment + other.moment,
            self.energy + other.energy,
            self.rows + other.rows,
        )

    def __mul__(self, weight: float) -> "Equations":
        return Equations(weight * self.gram, weight * self.moment, weight * self.energy, self.rows)

    def solve(self, ridge: float = _RIDGE) -> Complex:
        diagonal = self.gram.diagonal().real
        return np.asarray(np.linalg.solve(self.gram + np.diag(ridge * diagonal + 1e-300), self.moment))

    def error(self, coefficients: Complex) -> float:
        return self.energy + float(np.vdot(coefficients, self.gram @ coefficients - 2 * self.moment).real)


def equations(x: Complex, y: Complex, terms: Integers, start: int, stop: int) -> Equations:
    """For samples ``start`` to ``stop``. ``x`` peaks near 1."""
    envelope, total = np.abs(x), Equations.none(len(terms))
    for rows in chunks(start, stop):
        total += Equations.of(basis(x, envelope, terms, rows), y[rows].astype(complex))
    return total
