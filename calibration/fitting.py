"""Fit an amplifier model to an aligned input and output."""

import math
from dataclasses import dataclass

import numpy as np

from calibration.amplifiers import Amplifier, Polynomial, Rapp, Saleh, limit_amplitude, polynomial_terms
from waveforms.arrays import Complex, Integers, Real
from waveforms.receiver.alignment import nmse_db

MODELS = ("gmp", "mp", "rapp", "saleh")
MAX_TERMS = 2000
_CHUNK = 8192
_RIDGES = 2e-6, 1e-7  # they cost up to 0.2 dB of NMSE on real captures


@dataclass(frozen=True)
class Orders:
    """A polynomial's size: envelope powers 0 to ``order`` on ``taps`` delays, and for gmp the cross terms."""

    order: int = 4
    taps: int = 20
    cross_order: int = 3
    cross_taps: int = 10
    cross_shifts: int = 2

    def terms(self, generalised: bool) -> Integers:
        cross = (self.cross_order, self.cross_taps, self.cross_shifts) if generalised else (0, 0, 0)
        if min(self.order, self.taps - 1, *cross) < 0:
            raise ValueError("a polynomial needs at least one tap, and no negative order")
        if (count := (self.order + 1) * self.taps + 2 * math.prod(cross)) > MAX_TERMS:
            raise ValueError(f"these orders make {count} terms; the limit is {MAX_TERMS}")
        return polynomial_terms(self.order, self.taps, min(2, (self.taps - 1) // 2), *cross)


@dataclass(frozen=True)
class Fit:
    model: Amplifier
    nmse_db: float  # on the last fifth of the record, which the fit has not seen


def _reach(terms: Integers) -> int:
    return int(np.abs(terms[:, 0]).max() + np.abs(terms[:, 1]).max())


def basis(x: Complex, envelope: Real, terms: Integers, rows: Integers) -> Complex:
    """[terms, rows]: each term's value at those samples. Past its ends the record wraps round."""
    reach = _reach(terms)
    around = np.arange(rows[0] - reach, rows[-1] + reach + 1)
    x, envelope = x.take(around, mode="wrap"), envelope.take(around, mode="wrap")
    products = {(s, p): x * np.roll(envelope, s) ** p for s, p in {(s, p) for _, s, p in terms.tolist()}}
    return np.array([products[s, p][reach - d : reach - d + len(rows)] for d, s, p in terms.tolist()])


def chunks(start: int, stop: int) -> list[Integers]:
    return [np.arange(first, min(first + _CHUNK, stop)) for first in range(start, stop, _CHUNK)]


def solve(
    x: Complex, y: Complex, terms: Integers, start: int, stop: int, ridges: tuple[float, float]
) -> Complex:
    """Least squares on samples ``start`` to ``stop``, in bounded memory. ``x`` peaks near 1.

    The record says little of the gain outside its own band, where free taps reach +30 dB. ``ridges``, on the
    linear and on the other terms with memory, pull the model towards a static one there.
    """
    x = x.astype(complex)
    envelope = np.abs(x)
    gram, moment = np.zeros((len(terms), len(terms)), complex), np.zeros(len(terms), complex)
    for rows in chunks(start, stop):
        values = basis(x, envelope, terms, rows)
        conjugate = values.conj()
        gram += conjugate @ values.T
        moment += conjugate @ y[rows]
    gram[np.diag_indices_from(gram)] *= 1 + np.where(
        terms[:, :2].any(axis=1), np.where(terms[:, 2] == 0, *ridges), 1e-9
    )
    return np.asarray(np.linalg.solve(gram, moment))


def _fit_polynomial(x: Complex, y: Complex, split: int, terms: Integers, rate_hz: float | None) -> Fit:
    reach = _reach(terms)
    if split - reach < 4 * len(terms) or len(x) - split <= reach:
        raise ValueError(f"{len(x)} samples are too few for {len(terms)} terms; lower the orders")
    top = float(np.abs(x[:split]).max())
    x = limit_amplitude(x / top, 1.0)
    coefficients = solve(x, y, terms, reach, split, _RIDGES)
    # The test's taps see the true samples before it.
    predicted = [coefficients @ basis(x, np.abs(x), terms, rows) for rows in chunks(split, len(x) - reach)]
    error_db = nmse_db(y[split : len(x) - reach], np.concatenate(predicted))
    return Fit(Polynomial(terms, coefficients, top, rate_hz), error_db)


def _fit_curve(x: Complex, y: Complex, split: int, name: str) -> Fit:
    from scipy.optimize import least_squares

    x_top, y_top = float(np.abs(x[:split]).max()), float(np.abs(y[:split]).max())
    stride = max(split // 20_000, 1)
    u, v = x[:split:stride] / x_top, y[:split:stride] / y_top
    gain = complex(np.vdot(u, v) / np.vdot(u, u))
    phase_deg = math.degrees(math.atan2(gain.imag, gain.real))
    kind: type[Rapp | Saleh] = Rapp if name == "rapp" else Saleh
    start, lower, upper = (
        ([abs(gain), 1.1, 2, 0, phase_deg], [1e-3, 0.1, 0.2, -360, -720], [1e3, 1e3, 20, 360, 720])
        if kind is Rapp
        else ([abs(gain), 0.2, 0, 1, phase_deg], [1e-3, 1e-6, -100, 0, -720], [1e3, 1e3, 100, 1e3, 720])
    )
    best = least_squares(
        lambda p: (kind(*p).static(u) - v).astype(complex).view(float), start, bounds=(lower, upper)
    )
    model = kind(*best.x.tolist()).scaled(x_top, y_top)
    return Fit(model, nmse_db(y[split:], model.static(x[split:])))


def fit_model(
    reference: Complex,
    capture: Complex,
    model: str = "gmp",
    orders: Orders | None = None,
    sample_rate_hz: float | None = None,
) -> Fit:
    """Fit on the first four fifths of an aligned pair, and score on the rest."""
    if model not in MODELS:
        raise ValueError(f"unknown model {model!r}; choose from {', '.join(MODELS)}")
    if len(reference) != len(capture):
        raise ValueError("the records differ in length; align them first with waveforms.align")
    split = len(capture) * 4 // 5
    if not (reference[:split].any() and capture[:split].any() and capture[split:].any()):
        raise ValueError("no signal: the first four fifths of the record, or its last fifth, are all zeros")
    if model in ("rapp", "saleh"):
        return _fit_curve(reference, capture, split, model)
    return _fit_polynomial(
        reference, capture, split, (orders or Orders()).terms(model == "gmp"), sample_rate_hz
    )
