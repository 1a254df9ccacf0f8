"""The linear response from one period of a looped signal to what came of it."""

import math

import numpy as np
from scipy import fft

from waveforms.arrays import Complex

_ECHO = 16  # symbols on each side that the response spans
_SYMBOLS_A_TAP = 32  # a short signal gets few taps, or they would fit its distortion


def linear_response(sent: Complex, seen: Complex, width: float) -> Complex:
    """H = g + Σ h[m]·exp(−2πi·f·m) on the FFT's bins, with h by Wiener's equation. Both arguments are spectra.

    ``width`` is the signal's bandwidth over the sample rate. Where nothing was sent, H stays near the mean gain g.
    """
    from scipy.linalg import solve_toeplitz

    power = np.abs(sent) ** 2
    gain = complex(np.sum(np.conj(sent) * seen) / power.sum())
    by_line = np.cumsum(np.sort(power)[::-1])
    lines = int(np.searchsorted(by_line, 0.99 * by_line[-1]))
    symbols = min(_ECHO, lines / _SYMBOLS_A_TAP / 2)
    half = min(math.floor(symbols / width), (len(sent) - 1) // 4) if symbols >= 1 else 0
    own = fft.ifft(power)[: 2 * half + 1]
    own[0] = own[0].real * (1 + 1e-4)
    lags = np.arange(-half, half + 1)
    taps = np.zeros(len(sent), complex)
    taps[lags] = solve_toeplitz((own, np.conj(own)), fft.ifft((seen - gain * sent) * np.conj(sent))[lags])
    return np.asarray(gain + fft.fft(taps))


def without_response(sent: Complex, seen: Complex, width: float) -> Complex:
    """``seen`` as a flat path of the same mean gain would have given it."""
    spectrum, output = fft.fft(sent.astype(complex)), fft.fft(seen.astype(complex))
    response = linear_response(spectrum, output, width)
    power = np.abs(spectrum) ** 2
    gain = math.sqrt(np.sum(np.abs(response) ** 2 * power) / power.sum())
    return np.asarray(fft.ifft(output * np.conj(response) * gain / (np.abs(response) ** 2 + 1e-4 * gain**2)))
