"""Learn predistortion from an amplifier's output, by damped Gauss-Newton steps.

The aim is an output of H·x: the wanted signal x through the path's own linear response H. A small change δ of the
drive is taken to change the error e = (y − H·x)/H by T·(a·δ + b·conj δ). Here a and b are the slopes of the
amplifier's static curve at each sample, and T is the response beside the band, which only the steps themselves reveal.
Beyond the receiver's view, e is what the static curve predicts; were it free there, the error would be pushed there.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from calibration.amplifiers import limit_amplitude
from calibration.least_squares import Equations
from calibration.predistortion import Predistorter
from calibration.response import linear_response
from waveforms.arrays import Complex, Integers, Real
from waveforms.metrics import db, inner, mean_power
from waveforms.spectrum import Channels

_CURVE_ORDER = 6
_CURVE_RIDGE = 1e-7
_BANDS_A_CHANNEL = 8  # in which T is estimated
_MOST_BESIDE = 4.0  # of |T|
_ADJACENT_WEIGHT = 4.0
_LEAST_DAMPING = 0.01
_DAMPED_SYMBOLS = 3  # over which a waveform's own correction takes the error's power
_RIDGE = 1e-6
_SEGMENT_SYMBOLS = 200
_MOST_SAMPLES = 48_000  # that a polynomial is fitted on
_SYMBOLS_A_TERM = 15
_WORTH_GROWING = 0.93  # of the error, on samples that were held out
_DIRECT_PASSES = 12
_EMPTY_LINE = 1e-9  # of the strongest one's power


@dataclass(frozen=True, eq=False)
class Observation:
    """One round. ``error`` is a spectrum; ``along`` and ``across`` are a and b."""

    played: Complex
    error: Complex
    along: Complex
    across: Complex
    distortion: Real  # for each band, the share of the error that is not the receiver's noise

    def answer(self, change: Complex) -> Complex:
        return np.asarray(self.along * change + self.across * np.conj(change))


def _damping(error_power: Real | float) -> Real:
    """λ, the price of changing the drive. A large error is of saturated peaks, which must not be chased."""
    return np.asarray(np.maximum(2 * np.sqrt(np.abs(error_power)), _LEAST_DAMPING))


def _static_curve(played: Complex, spectrum: Complex, seen: Integers) -> Complex:
    """G of y = u·G(r), as a polynomial in r = |u| over its peak, from the ``seen`` bins of y's spectrum."""
    radius, term = np.abs(played) / np.abs(played).max(), played
    values = np.empty((_CURVE_ORDER + 1, len(seen)), complex)
    for row in values[::-1]:
        row[:], term = fft.fft(term)[seen], term * radius
    # A signal of constant envelope shows no slope, and gets none.
    ridge = _CURVE_RIDGE * len(played) ** 2 * np.diag(np.arange(_CURVE_ORDER, -1, -1) > 0)
    return np.asarray(np.linalg.solve(values.conj() @ values.T + ridge, values.conj() @ spectrum[seen]))


def _slopes(played: Complex, curve: Complex) -> tuple[Complex, Complex]:
    """a = G + r·G'/2, and b = (u/r)²·r·G'/2."""
    radius = np.abs(played) / np.abs(played).max()
    half_slope = radius * np.polyval(np.polyder(curve), radius) / 2
    return np.polyval(curve, radius) + half_slope, half_slope * np.exp(2j * np.angle(played))


class Learner:
    """For one looped signal of unit mean power. ``channels`` and ``view``, the width that the receiver sees,
    are in cycles a sample."""

    def __init__(self, wanted: Complex, channels: Channels, view: float) -> None:
        self._wanted, self._channels, self._view = wanted.astype(complex), channels, view
        self._spectrum = fft.fft(self._wanted)
        self._frequencies = fft.fftfreq(len(wanted))
        width = channels.bandwidth_hz / _BANDS_A_CHANNEL
        self._band_of = ((self._frequencies + 0.5) / width).astype(int)
        self._band_centres = (np.arange(self._band_of.max() + 1) + 0.5) * width - 0.5
        self._drive_grams: dict[int, Real] = {}  # by the number of terms
        self._sums = np.zeros(
            (3, len(self._band_centres)), complex
        )  # of seen·conj(expected), and each one's power

    def _weights(self, frequencies: Real) -> Real:
        offsets, channels = np.abs(frequencies - self._channels.centre_hz), self._channels
        adjacent = np.abs(offsets - channels.spacing_hz) <= channels.bandwidth_hz / 2
        return np.asarray(np.where(adjacent, _ADJACENT_WEIGHT, 1.0))

    def _beside(self, frequencies: Real) -> Complex:
        """T. It is trusted as far as the steps so far explain what followed them."""
        cross, expected, seen = self._sums
        unexplained = np.maximum(seen.real - np.abs(cross) ** 2 / (expected.real + 1e-300), 0)
        found = 1 + (cross - expected) / (expected.real + unexplained + 1e-300)
        found = limit_amplitude(found, _MOST_BESIDE)
        found[np.abs(self._band_centres - self._channels.centre_hz) < self._channels.bandwidth_hz / 2] = 1
        return np.asarray(np.interp(frequencies, self._band_centres, found))

    def observe(
        self, played: Complex, output: Complex, noise_power: float, since: Observation | None = None
    ) -> Observation:
        """``output`` is sample for sample with ``played``, and ``noise_power`` is in it, as if over the whole rate.

        ``since`` is the round that this one was a step from.
        """
        seen, channels = fft.fft(output.astype(complex)), self._channels
        response = linear_response(self._spectrum, seen, channels.bandwidth_hz)
        # Beside the band the signal shows nothing of the response, so that at the band's edge stands for it.
        edges = channels.centre_hz + 0.45 * channels.bandwidth_hz * np.array([-1, 1])
        held = response[np.rint(np.clip(self._frequencies, *edges) * len(seen)).astype(int)]
        inverse = np.conj(held) / (np.abs(held) ** 2 + 1e-3 * mean_power(held))
        in_view = np.abs(self._frequencies) <= self._view / 2
        error, drive = (seen - response * self._spectrum) * inverse, played.astype(complex)
        curve = _static_curve(drive, self._spectrum + error, np.flatnonzero(in_view))
        predicted = fft.fft(drive * np.polyval(curve, np.abs(drive) / np.abs(drive).max()))
        error = np.where(in_view, error, predicted - self._spectrum)
        if since:
            expected, change = fft.fft(since.answer(played - since.played)), error - since.error
            for row, (a, b) in enumerate(((change, expected), (expected, expected), (change, change))):
                np.add.at(self._sums[row], self._band_of, a * np.conj(b))
        noise, total = (
            np.bincount(self._band_of, np.abs(each) ** 2)
            for each in (in_view * inverse * math.sqrt(noise_power * len(seen)), error)
        )
        distortion = np.maximum(1 - noise / (total + 1e-300), 0)
        return Observation(played, error, *_slopes(drive, curve), distortion)

    def is_settled(self, seen: Observation) -> bool:
        """Whether so little distortion is left that a step is hardly damped."""
        power = mean_power(seen.error * np.sqrt(seen.distortion[self._band_of])) / len(seen.error)
        return bool(_damping(power) <= _LEAST_DAMPING)

    def _lines(self) -> Real:
        """1 on the harmonics of the signal's shortest period, and 0 between them.

        A capture may be aligned with any of the repeats, so a correction that differed among them would grow.
        """
        numbers, power = (
            np.rint(self._frequencies * len(self._wanted)).astype(int),
            np.abs(self._spectrum) ** 2,
        )
        repeats = np.gcd.reduce(numbers[power > _EMPTY_LINE * power.max()])
        return np.asarray(numbers % max(repeats, 1) == 0, float)

    def aclr_db(self, seen: Observation) -> float | None:
        """The worse side, with the prediction for what is out of view. None if the rate holds neither side."""
        power, channels = np.abs(self._spectrum + seen.error) ** 2, self._channels
        main, *sides = (
            float(power[np.abs(self._frequencies - channels.centre_of(n)) <= channels.bandwidth_hz / 2].sum())
            for n in (0, -1, 1)
        )
        return db(main) - db(max(sides)) if max(sides) else None

    def correct(self, seen: Observation, step: float) -> Complex:
        """The waveform itself, a step on. Conjugate gradients on min ‖T·(a·δ + b·conj δ) + e‖² + λ‖δ‖²."""
        from scipy.ndimage import uniform_filter1d

        beside, weights = self._beside(self._frequencies), self._weights(self._frequencies)

        def back(spectrum: Complex) -> Complex:
            samples = fft.ifft(spectrum * weights * np.conj(beside))
            return np.asarray(np.conj(seen.along) * samples + seen.across * np.conj(samples))

        span = round(_DAMPED_SYMBOLS / self._channels.bandwidth_hz)
        damping = _damping(uniform_filter1d(np.abs(fft.ifft(seen.error)) ** 2, span, mode="wrap"))
        change = np.zeros(len(seen.played), complex)
        # Noise that was corrected for would be played back, on top of the next capture's own.
        direction = left = -back(
            seen.error * self._lines() * np.interp(self._frequencies, self._band_centres, seen.distortion)
        )
        for _ in range(_DIRECT_PASSES):
            if not (power := inner(left, left).real) > 0:
                break
            image = back(beside * fft.fft(seen.answer(direction))) + damping * direction
            length = power / inner(direction, image).real
            change, left = change + length * direction, left - length * image
            direction = left + inner(left, left).real / power * direction
        return np.asarray(seen.played + step * change)

    def _segments(self) -> Iterator[tuple[Integers, Real]]:
        """Rows and their window. Of a long signal, those with the highest peaks and a share of the rest."""
        total = len(self._wanted)
        hop = min(round(_SEGMENT_SYMBOLS / self._channels.bandwidth_hz), total // 4, _MOST_SAMPLES // 16)
        taper, count = hop // 8, total // hop
        window = np.zeros(fft.next_fast_len(hop + taper))
        rise = np.sin(0.5 * np.pi * (np.arange(taper) + 0.5) / max(taper, 1))
        window[: hop + taper] = np.concatenate([rise, np.ones(hop - taper), rise[::-1]])
        by_peak = np.argsort(
            -np.abs(self._wanted[: count * hop]).reshape(count, hop).max(axis=1), kind="stable"
        )
        half = _MOST_SAMPLES // hop // 2
        stride = max(math.ceil((count - half) / half), 1)
        for numbers, weight in ((by_peak[:half], 1), (by_peak[half::stride], stride)):
            for number in numbers:
                yield number * hop - taper // 2 + np.arange(len(window)), window * math.sqrt(weight)

    def _equations(self, seen: Observation, predistorter: Predistorter, error: Complex) -> Real:
        """[2, 2K + 1, 2K + 1]: for two halves of the signal, the Gram matrix of the coefficients' real and
        imaginary parts, and of the error."""
        from scipy.linalg.blas import dsyrk

        count = len(predistorter.terms)
        grams = np.zeros((2, 2 * count + 1, 2 * count + 1))
        for number, (rows, window) in enumerate(self._segments()):
            frequencies, at = fft.fftfreq(len(rows)), rows % len(error)
            values = predistorter.values(self._wanted, rows).astype(np.complex64)
            along, across = ((slope[at] * window).astype(np.complex64) for slope in (seen.along, seen.across))
            along, across = values * along, np.conj(values) * across
            spectra = fft.fft(
                np.vstack([along + across, 1j * (along - across)]), norm="ortho", overwrite_x=True
            )
            weights = np.sqrt(self._weights(frequencies))
            stacked = np.empty((2 * count + 1, len(rows)), complex)
            np.multiply(spectra, weights * self._beside(frequencies), out=stacked[:-1])
            stacked[-1] = fft.fft(error[at] * window, norm="ortho") * weights
            grams[number % 2] += dsyrk(1.0, stacked.view(float).T, trans=1)
        return np.asarray(grams + np.triu(grams, 1).transpose(0, 2, 1))

    def _drive_gram(self, predistorter: Predistorter) -> Real:
        """The power of a change of the drive, as a form in that of the coefficients."""
        if (count := len(predistorter.terms)) not in self._drive_grams:
            total = Equations.none(count)
            for rows, window in self._segments():
                total += Equations.of(predistorter.values(self._wanted, rows) * window, window + 0j)
            gram = total.gram
            self._drive_grams[count] = np.block([[gram.real, -gram.imag], [gram.imag, gram.real]])
        return self._drive_grams[count]

    def _solve(self, seen: Observation, predistorter: Predistorter, error: Complex) -> tuple[Complex, float]:
        """The full step of the coefficients, and the error that it is expected to leave on unseen samples."""
        halves, drive = self._equations(seen, predistorter, error), self._drive_gram(predistorter)
        price = _damping(mean_power(error)) * drive + _RIDGE * np.diag(drive.diagonal())

        def solution(gram: Real, share: float) -> Real:
            return np.append(np.linalg.solve(gram[:-1, :-1] + share * price, -gram[:-1, -1]), 1.0)

        tried = [solution(gram, 0.5) for gram in halves]
        left = sum(float(each @ gram @ each) for each, gram in zip(tried, halves[::-1], strict=True))
        real, imaginary = solution(halves.sum(axis=0), 1.0)[:-1].reshape(2, -1)
        return real + 1j * imaginary, left

    def at_level(self, predistorter: Predistorter, gain: float) -> Predistorter:
        """The same curve of the amplifier's own input, for a drive that is ``gain`` times as large."""
        moved = replace(predistorter, max_amplitude=predistorter.max_amplitude / gain)
        total = Equations.none(len(predistorter.terms))
        for rows, window in self._segments():
            values = predistorter.values(self._wanted, rows)
            change = predistorter.coefficients @ (moved.values(self._wanted, rows) / gain - values)
            total += Equations.of(values * window, change * window)
        return replace(predistorter, coefficients=predistorter.coefficients + total.solve(_RIDGE))

    def refit(
        self, seen: Observation, predistorter: Predistorter, step: float, sizes: Sequence[Integers] = ()
    ) -> Predistorter:
        """The polynomial that made ``seen.played``, a step on. It grows through ``sizes`` while that pays."""
        error = fft.ifft(seen.error)
        change, left = self._solve(seen, predistorter, error)
        most = len(self._wanted) * self._channels.bandwidth_hz / _SYMBOLS_A_TERM
        for terms in sizes:
            if len(predistorter.terms) < len(terms) <= most:
                larger = predistorter.with_terms(terms)
                larger_change, larger_left = self._solve(seen, larger, error)
                if larger_left > _WORTH_GROWING * left:
                    break
                predistorter, change, left = larger, larger_change, larger_left
        # What was played had been scaled to unit power.
        scale = mean_power(predistorter.unlimited(self._wanted)) ** -0.5
        coefficients = scale * predistorter.coefficients + step * change
        return replace(predistorter, coefficients=coefficients, rounds=predistorter.rounds + 1)
