"""The second study: MSE and BER through six Rayleigh paths with one tap a subcarrier, and their theory."""

from functools import cache
from typing import Any

import numpy as np

from testbed.paper.setting import CURVES, CYCLIC_PREFIX, OVERSAMPLING, SAMPLE_INTERVAL_S, SUBCARRIERS
from waveforms.arrays import Complex, Integers, Real
from waveforms.channels import Channel, rayleigh_channel
from waveforms.constellations import Constellation, bit_errors, make_constellation
from waveforms.schemes import Scheme
from waveforms.schemes.eigen import DaFrfdmEigen

SNRS_DB = np.arange(0.0, 61.0, 5.0)
ONE_TAP_CURVES = ("ofdm", "pts", "slm", "da-frfdm", "da-frfdm-exhaustive")
FADING_CURVES = (*ONE_TAP_CURVES, "clipping", "da-frfdm-eigen")
# A mean that rests on fewer bad fades than this is too skewed for a normal interval.
_FEWEST_EVENTS = 100
_BINS = np.arange(SUBCARRIERS) - SUBCARRIERS // 2


def simulate(
    symbols: Complex, modulation: str, side_info: dict[str, Integers], rng: np.random.Generator
) -> dict[str, Real]:
    """For each curve, the sum and the sum of squares over blocks of their BER or MSE: [2, SNRs].

    Each block meets a channel of its own. Every scheme gets the same channels, noise and mean power, and its
    receiver knows the channel and the side information.
    """
    channels = [rayleigh_channel(rng, SAMPLE_INTERVAL_S) for _ in symbols]
    response = np.array([channel.response(_BINS / (SUBCARRIERS * SAMPLE_INTERVAL_S)) for channel in channels])
    noise = rng.standard_normal((len(SNRS_DB), *symbols.shape, 2)) @ np.array([1, 1j]) / np.sqrt(2)
    constellation = make_constellation(modulation)
    labels = constellation.decide(symbols) if constellation else np.zeros(0, np.int64)
    sums = {}
    for curve in FADING_CURVES:
        scheme, chosen = CURVES[curve], side_info[curve]
        samples = scheme.modulate(symbols, chosen)
        samples *= np.sqrt(np.mean(np.abs(symbols) ** 2) / np.mean(np.abs(samples) ** 2))
        # Clipping shrinks the wanted signal, which a receiver would count as part of the channel.
        ideal = scheme.precode(symbols, chosen)
        taps = response * np.vdot(ideal, _subcarriers(samples)) / np.vdot(ideal, ideal)
        received = _subcarriers(_propagate(samples, channels))
        errors = np.empty((len(SNRS_DB), len(symbols)))
        for i, noise_power in enumerate(10 ** (-SNRS_DB / 10)):
            equaliser = taps.conj() / (np.abs(taps) ** 2 + noise_power)
            estimate = scheme.decode(equaliser * (received + np.sqrt(noise_power) * noise[i]), chosen)
            if constellation is None:
                errors[i] = np.mean(np.abs(estimate - symbols) ** 2, axis=1)
            else:
                decided = constellation.decide(estimate / _shrinkage(scheme, chosen, (equaliser * taps).real))
                errors[i] = bit_errors(decided, labels).mean(axis=1) / constellation.bits_per_symbol
        sums[curve] = np.array([errors.sum(axis=1), (errors**2).sum(axis=1)])
    return sums


def summarise(sums: Real, draws: int) -> dict[str, Any]:
    """The mean at each SNR, with its standard error over channel draws: a fade ties a block's errors."""
    mean = sums[0] / draws
    return {
        "mean": mean.tolist(),
        "standard_error": np.sqrt(np.maximum(sums[1] / draws - mean**2, 0) / (draws - 1)).tolist(),
        "resolved": ((sums[0] > 0) & (sums[0] ** 2 >= _FEWEST_EVENTS * sums[1])).tolist(),
    }


def theory(modulation: str) -> Real:
    """BER, or for Gaussian symbols the MMSE equaliser's MSE, of one Rayleigh-faded subcarrier."""
    from scipy.special import exp1

    snr: Real = 10.0 ** (SNRS_DB / 10)
    constellation = make_constellation(modulation)
    expected: Real = _ber(constellation, snr) if constellation else np.exp(1 / snr) * exp1(1 / snr) / snr
    return expected


def _ber(constellation: Constellation, snr: Real, rays: int = 256) -> Real:
    """Exact but for the sum over directions, for cross QAM too.

    Noise over a Rayleigh gain points anywhere, and is longer than r with probability 1/(1 + SNR·r²). So walk
    out from each point along each ray, and weigh the bit errors of every region that it crosses.
    """
    start = constellation.points[:, None, None]
    heading = np.exp(2j * np.pi * (np.arange(rays) + 0.5) / rays)[:, None]
    levels = np.unique(constellation.points.real.round(12))
    borders = (levels[1:] + levels[:-1]) / 2
    lines: list[tuple[complex, Any]] = [
        (1, borders),
        (1j, borders),
        (1 + 1j, 0),
        (1 - 1j, 0),
    ]  # Re(normal·z) = offset
    crossings = [(offset - (normal * start).real) / (normal * heading).real for normal, offset in lines]
    near = np.sort(np.maximum(np.concatenate(crossings, axis=-1), 0))
    far = np.concatenate([near[..., 1:], np.full_like(near[..., :1], np.inf)], axis=-1)
    decided = constellation.decide(start + heading * (near + np.minimum(far, near + 1)) / 2)
    wrong = bit_errors(decided, np.arange(len(start))[:, None, None]) / constellation.bits_per_symbol
    return np.array([np.sum(wrong * (1 / (1 + s * near**2) - 1 / (1 + s * far**2)), -1).mean() for s in snr])


def _propagate(samples: Complex, channels: list[Channel]) -> Complex:
    """Add the prefix, convolve in time, and drop the prefix."""
    prefix, length = CYCLIC_PREFIX * OVERSAMPLING, samples.shape[1]
    sent = np.concatenate([samples[:, -prefix:], samples], axis=1)
    gains = np.array([channel.gains for channel in channels])
    received = np.zeros_like(samples)
    for path, delay_s in enumerate(channels[0].delays_s):
        start = prefix - round(delay_s / SAMPLE_INTERVAL_S * OVERSAMPLING)
        received += gains[:, path, None] * sent[:, start : start + length]
    return received


def _subcarriers(samples: Complex) -> Complex:
    subcarriers: Complex = np.fft.fft(samples, norm="forward")[:, _BINS] * np.sqrt(SUBCARRIERS)
    return subcarriers


def _shrinkage(scheme: Scheme, side_info: Integers, by_subcarrier: Real) -> Real:
    """The factor by which MMSE equalisation shrinks each symbol, which a slicer must undo."""
    if not isinstance(scheme, DaFrfdmEigen):
        return by_subcarrier
    return np.array([_spread(scheme, int(m)) @ row for m, row in zip(side_info, by_subcarrier, strict=True)])


@cache
def _spread(scheme: Scheme, side_info: int) -> Real:
    """The share of each symbol's power on each subcarrier."""
    share: Real = (
        np.abs(scheme.precode(np.eye(SUBCARRIERS, dtype=complex), np.full(SUBCARRIERS, side_info))) ** 2
    )
    return share
