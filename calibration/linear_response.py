"""Take the path's linear response out of an amplifier's input and output, and leave its static curve.

The model is  y = G ∗ f(F ∗ x).  Only F·G shows directly, so F is a power of it: the one that leaves the least error.
Each filter is scaled to pass the signal's power unchanged, so that levels keep their meaning.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from calibration.binning import sums_by
from waveforms.arrays import Complex, Integers, Real
from waveforms.metrics import inner, mean_power

_TRIAL_SAMPLES = 1 << 15
_KNOTS = 24  # of the static curve
_GROUPS, _LEAST_LINES = 48, 8  # across the signal's band, and in each
_HARMLESS = 10**-4.2  # of the power: a response that does less moves a compression point by under 0.01 dB
_OVER_CHANCE = 3.0


def spectral_lines(power: Real) -> float:
    """How many independent values a signal has: the lines that would give its spectrum, if it were noise."""
    return min(float(2 * power.sum() ** 2 / np.sum(power**2)), len(power))


def _static(drive: Complex, output: Complex) -> Complex:
    """f(drive), for the gain curve that best gives ``output``."""
    amplitude = np.abs(drive)
    knot = (amplitude * (_KNOTS / amplitude.max())).astype(np.intp)
    sums = sums_by(knot, drive, output)
    used = sums.sent > 0
    places = np.bincount(knot, amplitude**3)[used] / sums.sent[used]
    gains = sums.product[used] / sums.sent[used]
    return np.asarray(drive * np.interp(amplitude, places, gains).astype(drive.dtype))


@dataclass(frozen=True, eq=False)
class _Band:
    """Spectral lines in groups, each narrow enough to have one gain."""

    frequencies: Real
    group: Integers
    lines: float  # that hold the signal
    lines_a_group: float

    @classmethod
    def of(cls, spectrum: Complex) -> "_Band":
        power, frequencies = np.abs(spectrum).astype(float) ** 2, fft.fftfreq(len(spectrum))
        lines, share = spectral_lines(power), np.cumsum(fft.fftshift(power)) / power.sum()
        width = (1 + np.ptp(np.searchsorted(share, [0.005, 0.995]))) / len(power)
        each = max(lines / _GROUPS, _LEAST_LINES)
        return cls(frequencies, ((frequencies + 0.5) * lines / each / width).astype(np.intp), lines, each)

    def change(self, sent: Complex, error: Complex) -> Complex:
        """error / sent in each group, joined by straight lines."""
        sums = sums_by(self.group, sent, error)
        energy = sums.sent + 1e-300
        places = np.bincount(self.group, np.abs(sent) ** 2 * self.frequencies) / energy
        # Where the error is as strong as the signal, a group has no gain to speak of.
        doubt = sums.seen / 24 + 1e-7 * energy.max()
        used = energy > 1e-9 * energy.max()
        ratio = sums.product / (energy + doubt)
        return np.asarray(np.interp(self.frequencies, places[used], ratio[used]), sent.dtype)


def _passing(response: Complex, spectrum: Complex) -> complex:
    """What to divide a response by, so that it changes neither the power nor the mean phase."""
    through = response * spectrum
    return complex(
        np.sqrt(mean_power(through) / mean_power(spectrum)) * np.exp(1j * np.angle(inner(spectrum, through)))
    )


def _power_of(response: Complex, spectrum: Complex, share: float) -> Complex:
    phase_rad = fft.ifftshift(np.unwrap(fft.fftshift(np.angle(response))))
    part = np.abs(response) ** share * np.exp(1j * share * phase_rad)
    return np.asarray((part / _passing(part, spectrum)).astype(spectrum.dtype))


def _separate(drive: Complex, output: Complex, share: float) -> tuple[float, Complex, Complex]:
    """With that share of the response before the amplifier: the error left, and its own input and output."""
    sent, seen = fft.fft(drive), fft.fft(output)
    band, gain = _Band.of(sent), inner(sent, seen) / inner(sent, sent)
    whole = 1 + band.change(gain * sent, seen - gain * sent)
    before, after = _power_of(whole, sent, share), _power_of(whole, sent, 1 - share)
    amplified = gain * sent * before
    for _ in range(4 if band.lines_a_group > _LEAST_LINES else 12):
        drive = fft.ifft(before * sent)
        # Where the response passes little, the last estimate stands in for what cannot be seen.
        output = fft.ifft(
            amplified + (seen - after * amplified) * np.conj(after) / (np.abs(after) ** 2 + 0.01)
        )
        amplified = fft.fft(_static(drive, output))
        change = band.change(amplified, seen - after * amplified)
        scale = _passing(after + change, amplified)
        after, amplified = (after + change) / scale, amplified * scale
    error = seen - after * amplified
    return (
        mean_power(error),
        drive,
        fft.ifft(amplified + error * np.conj(after) / (np.abs(after) ** 2 + 0.01)),
    )


def _has_response(drive: Complex, output: Complex) -> bool:
    static = _static(drive, output)
    if mean_power(output - static) < _HARMLESS / 2 * mean_power(static):  # all that a response could explain
        return False
    amplified = fft.fft(static)
    error, band = fft.fft(output) - amplified, _Band.of(amplified)
    if band.lines < 6 * _LEAST_LINES:  # a few tones, on which a response and a curve can look alike
        return False
    explained = mean_power(band.change(amplified, error) * amplified)
    chance = mean_power(error) / band.lines_a_group
    return explained > max(_HARMLESS * mean_power(amplified), _OVER_CHANCE * chance)


def without_linear_response(drive: Complex, output: Complex) -> tuple[Complex, Complex]:
    """The amplifier's own input and output. Both are returned as they are if the path is flat."""
    first = int(
        np.clip(np.argmax(np.abs(drive)) - _TRIAL_SAMPLES // 2, 0, max(len(drive) - _TRIAL_SAMPLES, 0))
    )
    trial = drive[first : first + _TRIAL_SAMPLES], output[first : first + _TRIAL_SAMPLES]
    if not _has_response(*trial):
        return drive, output
    none, half, whole = (_separate(*trial, share)[0] for share in (0.0, 0.5, 1.0))
    bend = none - 2 * half + whole
    share = 0.5 + (none - whole) / (4 * bend) if bend > 0 else float(whole < none)
    return _separate(drive, output, min(max(share, 0.0), 1.0))[1:]
