"""Learn predistortion from an amplifier's output, by damped Gauss-Newton steps.

The aim is an output of H·x: the wanted signal x through the path's own linear response H. A small change δ of the
drive is taken to change the error e = (y − H·x)/H by T·(a·δ + b·conj δ). Here a and b are the slopes of the
amplifier's static curve at each sample, and T is the response beside the band, which only the steps themselves reveal.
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
from waveforms.metrics import inner, mean_power
from waveforms.spectrum import Channels

_CURVE_ORDER = 6
_CURVE_SAMPLES = 50_000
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


def _slopes(played: Complex, output: Complex) -> tuple[Complex, Complex]:
    """For y = u·G(r) with r = |u|: a = G + r·G'/2, and b = (u/r)²·r·G'/2."""
    radius = np.abs(played) / np.abs(played).max()
    rows = np.union1d(
        np.arange(0, len(played), len(played) // _CURVE_SAMPLES + 1), np.flatnonzero(radius > 0.7)
    )
    rows = rows[:: len(rows) // (2 * _CURVE_SAMPLES) + 1]
    values = played[rows, None] * np.vander(radius[rows], _CURVE_ORDER + 1)
    # A signal of constant envelope shows no slope, and gets none.
    ridge = 1e-7 * len(rows) * np.diag(np.arange(_CURVE_ORDER, -1, -1) > 0)
    curve = np.linalg.solve(values.conj().T @ values + ridge, values.conj().T @ output[rows])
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
        return np.asarray(np.where(adjacent, _ADJACENT_WEIGHT, 1.0) * (np.abs(frequencies) <= self._view / 2))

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
        error = (seen - response * self._spectrum) * inverse * (np.abs(self._frequencies) <= self._view / 2)
        if since:
            expected, change = fft.fft(since.answer(played - since.played)), error - since.error
            for row, (a, b) in enumerate(((change, expected), (expected, expected), (change, change))):
                np.add.at(self._sums[row], self._band_of, a * np.conj(b))
        noise, total = (
            np.bincount(self._band_of, np.abs(each) ** 2)
            for each in (inverse * math.sqrt(noise_power * len(seen)), error)
        )
        distortion = np.maximum(1 - noise / (total + 1e-300), 0)
        along, across = _slopes(played.astype(complex), self._wanted + fft.ifft(error))
        return Observation(played, error, along, across, distortion)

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
            seen.error * np.interp(self._frequencies, self._band_centres, seen.distortion)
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
            kept = np.flatnonzero(weights := np.sqrt(self._weights(frequencies)))
            stacked = np.empty((2 * count + 1, len(kept)), complex)
            np.multiply(
                spectra.take(kept, axis=1), (weights * self._beside(frequencies))[kept], out=stacked[:-1]
            )
            stacked[-1] = (fft.fft(error[at] * window, norm="ortho") * weights)[kept]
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
