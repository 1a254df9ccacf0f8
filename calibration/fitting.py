"""Fit an amplifier model to an aligned input and output."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from calibration.amplifiers import (
    Amplifier,
    Polynomial,
    Rapp,
    Saleh,
    limit_amplitude,
    polynomial_terms,
    with_conjugate_terms,
)
from calibration.least_squares import Equations, basis, chunks, equations, reach_of
from calibration.small_signal import adjacent_error_db, gain_stray_db, perturbation, unvisited
from waveforms.arrays import Complex, Integers
from waveforms.receiver.alignment import nmse_db

MODELS = ("gmp", "mp", "rapp", "saleh")
MAX_TERMS = 2000
_CONJUGATE_TAPS = 3  # more gain nothing on real captures
_EXCERPT = 8192  # samples of the record to which the small signal is added
_DRIVES = 1.0, 0.4, 0.0  # of the record's own, at which the answer to it is held
_WEIGHTS = np.logspace(-5, 1.5, 40)
_PRICE_DB = 0.25  # of NMSE, that good behaviour may cost
_STRAY_DB = 2.2  # beside the band; to get within this it may cost more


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
        terms = polynomial_terms(self.order, self.taps, min(2, (self.taps - 1) // 2), *cross)
        return with_conjugate_terms(terms, cross[0], min(cross[1], _CONJUGATE_TAPS), cross[2])


@dataclass(frozen=True)
class Fit:
    """The errors are on the last fifth of the record, which the fit has not seen."""

    model: Amplifier
    nmse_db: float
    adjacent_error_db: float | None = None  # in the worse adjacent channel, over the output in the main one
    gain_stray_db: float = 0.0  # of its gain for a small signal from its static curve's, at the worst
    estimates: Mapping[str, float | None] | None = None  # what was taken out to align a pair from files
    unconstrained_nmse_db: float | None = None  # of plain least squares, if this fit is not that


def _manners(excerpt: Complex, static: Polynomial, terms: Integers) -> Equations:
    """That a small signal added to the record is answered as the static curve answers it, at any frequency."""
    rows, small, total = np.arange(len(excerpt)), perturbation(excerpt), Equations.none(len(terms))
    for drive in _DRIVES:
        before, after = drive * excerpt, limit_amplitude(drive * excerpt + small, 1.0)
        values = basis(after, np.abs(after), terms, rows) - basis(before, np.abs(before), terms, rows)
        total += Equations.of(values, static.static(after) - static.static(before))
    return total


def _well_behaved(x: Complex, y: Complex, terms: Integers, data: Equations) -> Complex:
    """A record says little of the gain outside its own band, where free taps reach +30 dB and more.

    So the fit is also held to ``_manners``, as firmly as the record allows.
    """
    flat = polynomial_terms(int(terms[:, 2].max()), taps=1)
    static = Polynomial(flat, equations(x, y, flat, 0, len(x)).solve(), 1.0)
    excerpt = _busiest(x)
    manners, beside = _manners(excerpt, static, terms), unvisited(excerpt)
    tries: list[Complex] = [
        (data + manners * (weight * data.rows / manners.rows)).solve() for weight in _WEIGHTS
    ]
    affordable = max(data.error(data.solve()), 1e-9 * data.energy) * 10 ** (_PRICE_DB / 10)
    first = max(sum(data.error(coefficients) <= affordable for coefficients in tries) - 1, 0)
    for coefficients in tries[first:]:
        if gain_stray_db(Polynomial(terms, coefficients, 1.0), excerpt)[beside].max(initial=0) <= _STRAY_DB:
            return coefficients
    # The record itself insists on such a gain, as it does behind a filter.
    return tries[first]


def _busiest(x: Complex) -> Complex:
    """An excerpt about the highest peak."""
    start = max(min(int(np.argmax(np.abs(x))) - _EXCERPT // 2, len(x) - _EXCERPT), 0)
    return x[start : start + _EXCERPT]


def _fit_polynomial(
    x: Complex, y: Complex, split: int, terms: Integers, rate_hz: float | None, unconstrained: bool
) -> Fit:
    reach = reach_of(terms)
    if split - reach < 4 * len(terms) or len(x) - split <= reach:
        raise ValueError(f"{len(x)} samples are too few for {len(terms)} terms; lower the orders")
    top = float(np.abs(x[:split]).max())
    x = limit_amplitude(x.astype(complex) / top, 1.0)
    data = equations(x, y, terms, reach, split)
    free, constrained = data.solve(), bool(reach) and not unconstrained
    coefficients = _well_behaved(x[:split], y[:split], terms, data) if constrained else free
    # The test's taps see the true samples before it.
    envelope, test, both = np.abs(x), slice(split, len(x) - reach), np.array([coefficients, free])
    predicted, freely = np.hstack(
        [both @ basis(x, envelope, terms, rows) for rows in chunks(split, test.stop)]
    )
    return Fit(
        Polynomial(terms, coefficients, top, rate_hz),
        nmse_db(y[test], predicted),
        adjacent_error_db(x[test], y[test], predicted),
        float(gain_stray_db(Polynomial(terms, coefficients, 1.0), _busiest(x[:split])).max()),
        unconstrained_nmse_db=nmse_db(y[test], freely) if constrained else None,
    )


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
    predicted = model.static(x[split:])
    return Fit(model, nmse_db(y[split:], predicted), adjacent_error_db(x[split:], y[split:], predicted))


def fit_model(
    reference: Complex,
    capture: Complex,
    model: str = "gmp",
    orders: Orders | None = None,
    sample_rate_hz: float | None = None,
    *,
    unconstrained: bool = False,
) -> Fit:
    """Fit on the first four fifths of an aligned pair, and score on the rest.

    ``unconstrained`` is plain least squares: the best score, from a model that holds for this signal alone.
    """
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
        reference, capture, split, (orders or Orders()).terms(model == "gmp"), sample_rate_hz, unconstrained
    )
