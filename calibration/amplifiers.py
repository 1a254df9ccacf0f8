"""Behavioural amplifier models. Samples are amplitudes: √mW once a model has been given a scale."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from waveforms.arrays import Complex, Integers, Real

_CACHED = 8192  # samples


class ModelRangeWarning(UserWarning):
    """A fitted model was driven past the largest amplitude that it was fitted on."""


class Amplifier(ABC):
    @abstractmethod
    def static(self, samples: Complex) -> Complex:
        """The output for an envelope too slow for memory to matter. Any shape."""

    @abstractmethod
    def scaled(self, input_factor: float, output_factor: float) -> Self:
        """The same curve with its input and output axes multiplied by these factors."""

    @property
    @abstractmethod
    def saturation_amplitude(self) -> float: ...

    def __call__(self, samples: Complex, sample_rate_hz: float | None = None) -> Complex:
        """The output for one period of a looped signal."""
        return self.static(samples)

    @property
    def small_signal_gain(self) -> float:
        tiny = 1e-9 * self.saturation_amplitude
        return float(abs(self.static(np.array([tiny + 0j]))[0]) / tiny)

    def rated(self, gain_db: float | None = None, saturation_dbm: float | None = None) -> Self:
        """The same curve with this small-signal gain and saturated output; None keeps the model's own."""
        output = 1.0 if saturation_dbm is None else 10 ** (saturation_dbm / 20) / self.saturation_amplitude
        gain = 1.0 if gain_db is None else 10 ** (gain_db / 20) / self.small_signal_gain
        return self.scaled(output / gain, output)


@dataclass(frozen=True)
class Rapp(Amplifier):
    """y = g·x / (1 + u^2p)^(1/2p), u = g·|x| / saturation, turned by am_pm_deg · u² / (1 + u²)."""

    gain: float = 1.0
    saturation: float = 1.0
    smoothness: float = 2.0
    am_pm_deg: float = 0.0
    phase_deg: float = 0.0

    def static(self, samples: Complex) -> Complex:
        u2 = np.abs(samples).astype(np.float64) ** 2 * (self.gain / self.saturation) ** 2
        out: Complex = samples * (self.gain * (1 + u2**self.smoothness) ** (-0.5 / self.smoothness))
        if self.am_pm_deg or self.phase_deg:
            out = out * np.exp(1j * np.radians(self.phase_deg + self.am_pm_deg * u2 / (1 + u2)))
        return out

    def scaled(self, input_factor: float, output_factor: float) -> Self:
        gain = self.gain * output_factor / input_factor
        return replace(self, gain=gain, saturation=self.saturation * output_factor)

    @property
    def saturation_amplitude(self) -> float:
        return self.saturation


@dataclass(frozen=True)
class Saleh(Amplifier):
    """|y| = αa·r / (1 + βa·r²), turned by αφ·r² / (1 + βφ·r²) rad. The defaults are Saleh's 1981 tube."""

    alpha_a: float = 2.1587
    beta_a: float = 1.1517
    alpha_phi: float = 4.0033
    beta_phi: float = 9.1040
    phase_deg: float = 0.0

    def static(self, samples: Complex) -> Complex:
        r2 = np.abs(samples) ** 2
        turn = np.radians(self.phase_deg) + self.alpha_phi * r2 / (1 + self.beta_phi * r2)
        out: Complex = samples * (self.alpha_a / (1 + self.beta_a * r2)) * np.exp(1j * turn)
        return out

    def scaled(self, input_factor: float, output_factor: float) -> Self:
        return replace(
            self,
            alpha_a=self.alpha_a * output_factor / input_factor,
            beta_a=self.beta_a / input_factor**2,
            alpha_phi=self.alpha_phi / input_factor**2,
            beta_phi=self.beta_phi / input_factor**2,
        )

    @property
    def saturation_amplitude(self) -> float:
        return float(self.alpha_a / (2 * np.sqrt(self.beta_a)))


def polynomial_terms(
    order: int, taps: int, lead: int = 0, cross_order: int = 0, cross_taps: int = 0, cross_shifts: int = 0
) -> Integers:
    """Rows of (delay, shift, power), each standing for x[n − delay] · |x[n − delay − shift]|^power.

    ``lead`` more taps look ahead, which an alignment on the main tap makes necessary.
    """
    terms = [(d, 0, p) for p in range(order + 1) for d in range(-lead, taps)]
    terms += [
        (d, sign * shift, p)
        for shift in range(1, cross_shifts + 1)
        for sign in (1, -1)
        for p in range(1, cross_order + 1)
        for d in range(cross_taps)
    ]
    return np.array(terms, dtype=np.int64)


def with_conjugate_terms(terms: Integers, order: int, taps: int, shifts: int) -> Integers:
    """Add a fourth column, which is 1 for x[n − delay]² · conj(x[n − delay − shift]) · |x[n − delay]|^(power − 2).

    A filter before the nonlinearity makes such terms, and no envelope can stand in for them.
    """
    more = [
        (d, sign * shift, p, 1)
        for shift in range(1, shifts + 1)
        for sign in (1, -1)
        for p in range(2, order + 1)
        for d in range(taps)
    ]
    return np.vstack([np.pad(terms, ((0, 0), (0, 1))), more]) if more else terms


def four_columns(terms: Integers) -> Integers:
    return np.pad(terms, ((0, 0), (0, 4 - terms.shape[1])))


def require_terms(terms: Integers, coefficients: Complex, max_amplitude: float) -> None:
    """For a polynomial that comes from a file."""
    terms, coefficients = np.asarray(terms), np.asarray(coefficients)
    if terms.dtype.kind != "i" or terms.ndim != 2 or terms.shape[1] not in (3, 4) or not len(terms):
        raise ValueError("its terms are not rows of three or four whole numbers")
    _, _, powers, conjugate = four_columns(terms).T
    if np.abs(terms).max() > 10_000 or (powers < 2 * conjugate).any() or not np.isin(conjugate, (0, 1)).all():
        raise ValueError("a term's delay or power is out of range")
    if coefficients.dtype.kind not in "fc" or coefficients.shape != (len(terms),):
        raise ValueError("it has not one coefficient for each term")
    if not (np.isfinite(coefficients).all() and coefficients.any() and 0 < max_amplitude < np.inf):
        raise ValueError("its coefficients or its range are zero, or not finite")


def limit_amplitude(samples: Complex, limit: float) -> Complex:
    out: Complex = samples * (limit / np.maximum(np.abs(samples), limit))
    return out


def _horner(taps: Complex, z: Complex) -> Complex:
    """Σ taps[k]·z^k, in place: np.polyval's temporaries would cost as much as the FFTs."""
    total = np.full(len(z), taps[-1])
    for first in range(0, len(z), _CACHED):
        part, at = total[first : first + _CACHED], z[first : first + _CACHED]
        for tap in taps[-2::-1]:
            part *= at
            part += tap
    return total


@dataclass(frozen=True, eq=False)
class Polynomial(Amplifier):
    """A memory polynomial, generalised when some terms have a shift (see ``polynomial_terms`` and
    ``with_conjugate_terms``).

    The coefficients apply to x / max_amplitude. A polynomial diverges past the largest amplitude it was
    fitted on, so the model saturates there, and warns.
    """

    terms: Integers
    coefficients: Complex
    max_amplitude: float
    sample_rate_hz: float | None = None

    def _normalised(self, samples: Complex) -> Complex:
        return limit_amplitude(samples / self.max_amplitude, 1.0)

    def static(self, samples: Complex) -> Complex:
        x = self._normalised(samples)
        by_power = np.zeros(self.terms[:, 2].max() + 1, complex)
        np.add.at(by_power, self.terms[:, 2], self.coefficients)
        out: Complex = x * np.polyval(by_power[::-1], np.abs(x))
        return out

    def __call__(self, samples: Complex, sample_rate_hz: float | None = None) -> Complex:
        """Delays act in the frequency domain, so the signal need not have the rate of the fit."""
        from scipy import fft

        if np.abs(samples).max() > self.max_amplitude * (1 + 1e-6):
            message = "peaks drive the amplifier model past the range it was fitted on; it saturates there"
            warnings.warn(message, ModelRangeWarning, stacklevel=2)
        if not self.terms[:, :2].any():
            return self.static(samples)
        ratio = sample_rate_hz / self.sample_rate_hz if sample_rate_hz and self.sample_rate_hz else 1.0
        unit_delay = np.exp(-2j * np.pi * fft.fftfreq(len(samples)) * ratio)
        x = self._normalised(samples)
        spectrum = fft.fft(x)
        total = np.zeros(len(x), complex)
        for shift in np.unique(self.terms[:, 1]):
            shifted = fft.ifft(spectrum * unit_delay ** int(shift))
            envelope: Real = np.minimum(np.abs(shifted), 1.0)
            for power, conjugate, first, taps in self._filters(shift):
                response = _horner(taps, unit_delay) * unit_delay**first
                factor = x * np.conj(shifted) * np.abs(x) ** (power - 2) if conjugate else envelope**power
                total += response * fft.fft(x * factor)
        out: Complex = fft.ifft(total)
        return out

    def _filters(self, shift: int) -> Iterator[tuple[int, int, int, Complex]]:
        """For each product at this shift: its power and kind, the first delay, and the taps from there on."""
        terms = four_columns(self.terms)
        for power, conjugate in np.unique(terms[terms[:, 1] == shift, 2:], axis=0).tolist():
            rows = (terms[:, 1:] == (shift, power, conjugate)).all(axis=1)
            delays = terms[rows, 0]
            taps = np.zeros(delays.max() - delays.min() + 1, complex)
            taps[delays - delays.min()] = self.coefficients[rows]
            yield power, conjugate, int(delays.min()), taps

    def scaled(self, input_factor: float, output_factor: float) -> Self:
        coefficients = self.coefficients * output_factor
        return replace(self, coefficients=coefficients, max_amplitude=self.max_amplitude * input_factor)

    @property
    def saturation_amplitude(self) -> float:
        return float(np.abs(self.static(np.linspace(0, self.max_amplitude, 2001) + 0j)).max())
