"""Fit what is linear in a synchronised capture: channel, common phase, DC, LO leakage and images."""

import cmath
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft

from waveforms.arrays import Complex, Integers
from waveforms.metrics import inner, mean_power
from waveforms.numerology import Numerology
from waveforms.receiver.varying import fit_varying

Equaliser = Literal["one-tap", "flat", "per-block"]


def subcarriers_of(slots: Complex, numerology: Numerology, bins: Integers | None = None) -> Complex:
    """[slots, active subcarriers or ``bins``], through a window that keeps clear of the taper and the next block."""
    bins = numerology.bins if bins is None else bins
    factor = slots.shape[1] // numerology.slot
    start, size = int(numerology.window_start * factor), numerology.subcarriers * factor
    values = fft.fft(slots[:, start : start + size])[:, bins]
    turn = np.exp(2j * np.pi * bins * (numerology.cp * factor - start) / size)
    out: Complex = values * (turn * math.sqrt(numerology.subcarriers) / size)
    return out


@dataclass(frozen=True, eq=False)
class ChannelFit:
    response: Complex  # [slots, active subcarriers]
    kept: float  # the share of the error power that the fit has not absorbed


def fit_channel(seen: Complex, sent: Complex, equaliser: Equaliser, tracking: bool) -> ChannelFit:
    """H[k] = Σ Y·conj(X)·exp(−i·φ) / Σ|X|², over the slots in which ``sent`` is not zero.

    With ``tracking``, H and each slot's φ = arg Σ Y·conj(H·X) are fitted in turn.
    """
    known = sent.any(axis=1)
    products, weight = seen * np.conj(sent), np.sum(np.abs(sent) ** 2, axis=0)
    count, width = int(known.sum()), sent.shape[1]
    if equaliser == "per-block" and known.all() and count >= 16:  # fewer cannot show the response's rank
        response, rank = fit_varying(seen, sent, fit_channel(seen, sent, "one-tap", True).response[0])
        return ChannelFit(response, (1 - rank / width) * (1 - rank / count))
    flat = equaliser == "flat" or count < 2  # a tap for each subcarrier would fit a single slot exactly

    def channel_given(phase: Complex) -> Complex:
        total = np.einsum("j,jk->k", np.conj(phase), products)
        return np.asarray(np.full(width, total.sum() / weight.sum()) if flat else total / weight)

    phase = np.ones(len(sent), complex)
    channel = channel_given(phase)
    kept = 1 - 1 / (count * width if flat else count)
    if tracking:
        for _ in range(2):
            phase = np.where(
                known, np.exp(1j * np.angle(np.einsum("jk,k->j", products, np.conj(channel)))), 1
            )
            channel = channel_given(phase)
        kept *= 1 - 0.5 / width  # a phase is half of a complex number
    return ChannelFit(np.outer(phase, channel), kept)


def fit_tones(seen: Complex, model: Complex, tones: list[Complex], flat: bool) -> list[complex]:
    """The amplitude of two tones' subcarrier patterns, fitted jointly with the gains of the known ``model``.

    Subtracting the capture's mean instead would take data with it. A tone that cannot be told from the
    first, or that lies outside these bins, gets 0.
    """
    known, axis = model.any(axis=1), None if flat else 0
    seen, model = seen[known], model[known]
    energy = np.sum(np.abs(model) ** 2, axis=axis) + 1e-300  # a bin may carry nothing
    mirrored, patterns = np.conj(model), [tone[known] for tone in tones]
    columns = [each - model * (np.sum(each * mirrored, axis=axis) / energy) for each in patterns]
    gram = np.array([[inner(a, b) for b in columns] for a in columns])
    size = np.sqrt(gram.diagonal().real)
    use = size**2 > 0.5 * known.sum()
    amplitudes = np.zeros(len(tones), complex)
    projections = np.array([inner(column, seen) for column in columns])
    if use.all() and (likeness := abs(gram[0, 1]) / size.prod()) > 0.9:
        # Alike as they are, a strong one still shows in what the first leaves.
        own = abs(projections[1] - gram[1, 0] / gram[0, 0] * projections[0]) ** 2 / size[1] ** 2
        use[1] = likeness < 1 - 1e-6 and own > 100 * (1 - likeness**2) * mean_power(seen - model)
    amplitudes[use] = np.linalg.solve(gram[use][:, use], projections[use])
    return [complex(value) for value in amplitudes]


def fit_images(
    rotation: Complex, residual: Complex, model: Complex, nm: Numerology
) -> tuple[complex, complex | None]:
    """μ in x + μ·conj(x), for the source and the receiver. Only a carrier offset tells them apart: without
    one the first stands for both, and the second is None. ``rotation`` undid that offset."""
    known = model.any(axis=1)
    factor = rotation.shape[1] // nm.slot
    spectrum = np.zeros((int(known.sum()), nm.subcarriers), np.complex64)
    spectrum[:, nm.bins] = model[known]
    signal, error = fft.ifft(spectrum), residual[known]
    # The receiver's image turns at twice the carrier offset. Bins are relative to the block's own start,
    # so take the rotation over the window and put it in that order.
    start = int(nm.window_start)
    window = rotation[known, start * factor :: factor][:, : nm.subcarriers]
    turn = np.roll(window, start - nm.cp, axis=1) ** 2
    images = [np.conj(signal), np.conj(signal) * turn][: 1 if abs(turn.mean()) > 0.7 else 2]
    # At this rate an image that has left the band wraps round into its edges, so fit on the middle.
    middle = np.abs(nm.bins) <= np.median(np.abs(nm.bins))
    images, error = [fft.fft(image)[:, nm.bins[middle]] for image in images], error[:, middle]
    gram = np.array([[inner(a, b) for b in images] for a in images])
    mu = np.linalg.lstsq(gram, [inner(image, error) for image in images], rcond=None)[0]
    return complex(mu[0]), complex(mu[1]) if len(mu) > 1 else None


def image_of(gain_db: float, phase_deg: float) -> complex:
    """μ in x + μ·conj(x), for a Q branch with this gain and phase error."""
    q = cmath.rect(10 ** (gain_db / 20), math.radians(phase_deg))
    return (1 - q) / (1 + q)


def imbalance_of(mu: complex) -> tuple[float, float]:
    """The Q branch's gain error in dB and phase error in degrees that give this image."""
    q = (1 - mu) / (1 + mu)
    return 20 * math.log10(abs(q)), math.degrees(math.atan2(q.imag, q.real))
