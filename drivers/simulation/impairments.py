"""What converters, mixers and oscillators do to a signal."""

import cmath
import math

import numpy as np
from scipy import fft

from drivers.simulation.truth import Imbalance, Simulation
from waveforms.arrays import Complex
from waveforms.receiver.equaliser import image_of
from waveforms.resample import phasor, tone

_AMPLIFIER_OVERSAMPLING = 16  # of the occupied band: products up to the 15th order do not fold


def quantise(samples: Complex, full_scale: float, bits: int) -> Complex:
    """Round I and Q to signed codes, which stop at the rails."""
    top = 2 ** (bits - 1)
    rails = np.ascontiguousarray(samples, np.complex64).view(np.float32)
    codes = np.clip(np.rint(rails * np.float32(top / full_scale)), -top, top - 1)
    out: Complex = (codes * np.float32(full_scale / top)).astype(np.float32).view(np.complex64)
    return out


def image_coefficient(imbalance: Imbalance) -> complex:
    return image_of(imbalance.gain_db, imbalance.phase_deg)


def modulate(samples: Complex, truth: Simulation, lo_offset: float) -> Complex:
    """Add the image and the LO's leakage, which an LO offset (in cycles a sample) moves or takes away."""
    count = len(samples)
    lo = tone(round(lo_offset * count) / count, count)
    out = samples.astype(np.complex64)
    if abs(lo_offset) < 0.5:
        out += lo * float(10 ** (truth.lo_leakage_dbc / 20) * np.sqrt(np.mean(np.abs(samples) ** 2)))
    if abs(lo_offset) < 0.25:
        out += image_coefficient(truth.source_imbalance) * np.conj(samples) * lo * lo
    return out


def oversample(samples: Complex) -> tuple[Complex, int]:
    """Interpolate one period far enough that the amplifier's products do not alias; also the factor."""
    count = len(samples)
    spectrum = fft.fft(samples)
    share = np.cumsum(fft.fftshift(np.abs(spectrum) ** 2), dtype=float)
    low, high = np.searchsorted(share, share[-1] * np.array([0.005, 0.995]))
    factor = max(math.ceil(_AMPLIFIER_OVERSAMPLING * (high - low) / count), 1)
    wide = np.zeros(count * factor, np.complex64)
    positive = (count + 1) // 2
    wide[:positive], wide[len(wide) - (count - positive) :] = spectrum[:positive], spectrum[positive:]
    return fft.ifft(wide) * factor, factor


def phase_noise(count: int, rate_hz: float, truth: Simulation, rng: np.random.Generator) -> Complex:
    """A random walk from a random phase, with the stated density at 10 kHz."""
    step_rad = 2 * np.pi * 1e4 * math.sqrt(10 ** (truth.phase_noise_dbc_per_hz / 10) / rate_hz)
    return phasor(rng.uniform(0, 2 * np.pi) + np.cumsum(rng.standard_normal(count)) * step_rad)


def digitise(
    samples: Complex, rate_hz: float, full_scale_dbm: float, truth: Simulation, rng: np.random.Generator
) -> tuple[Complex, bool]:
    full_scale = 10 ** (full_scale_dbm / 20)
    density = 10 ** (truth.noise_dbm_per_hz / 10) + full_scale**2 * 10 ** (truth.noise_dbfs_per_hz / 10)
    out = rng.standard_normal(2 * len(samples), np.float32).view(np.complex64)
    out *= math.sqrt(density * rate_hz / 2)
    out += samples + image_coefficient(truth.receiver_imbalance) * np.conj(samples)
    out += cmath.rect(full_scale * 10 ** (truth.dc_dbfs / 20), 0.7)
    clipped = bool(np.abs(out.view(np.float32)).max() >= full_scale)
    return quantise(out, full_scale, truth.adc_bits), clipped
