"""A test signal, and measures of it that share no code with the receiver."""

import numpy as np

from waveforms.arrays import Complex

CARRIER_HZ, RATE_HZ, PERIOD = 500e6, 20e6, 2048


def multitone(count: int = PERIOD, seed: int = 0) -> Complex:
    """One period with a mean power of 1, a fifth of the rate wide and lopsided, so that a mirror shows."""
    spectrum = np.zeros(count, complex)
    bins = np.r_[-(count // 20) : 0, 2 : 3 * count // 20]
    spectrum[bins] = np.exp(2j * np.pi * np.random.default_rng(seed).random(len(bins)))
    samples = np.fft.ifft(spectrum)
    return np.asarray(samples / np.sqrt(np.mean(np.abs(samples) ** 2)))


def dbm(samples: Complex) -> float:
    return float(10 * np.log10(np.mean(np.abs(samples) ** 2)))


def crest_db(samples: Complex) -> float:
    return float(20 * np.log10(np.abs(samples).max())) - dbm(samples)


def mismatch_db(captured: Complex, rate_hz: float, period: Complex) -> float:
    """The share of a capture that is left after the best delayed and scaled copy of the looped period."""
    spectrum = np.fft.fft(period)
    used = np.abs(spectrum) > 1e-6 * np.abs(spectrum).max()
    cycles = np.fft.fftfreq(len(period))[used]
    captured = captured[: round(len(period) * rate_hz / RATE_HZ)]
    tones = np.exp(2j * np.pi * np.outer(np.arange(len(captured)) * (RATE_HZ / rate_hz), cycles))
    cross = (captured @ tones.conj()) * spectrum[used].conj()
    padded = np.zeros(256 * len(period), complex)
    padded[np.rint(cycles * len(period)).astype(int)] = cross
    delay = np.abs(np.fft.ifft(padded)).argmax() / 256
    copy = tones @ (spectrum[used] * np.exp(-2j * np.pi * cycles * delay))
    return dbm(captured - copy * np.vdot(copy, captured) / np.vdot(copy, copy)) - dbm(captured)
