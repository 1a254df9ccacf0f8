"""A rough model of the path from a reference to its capture:  y = h ∗ (x · g(|x|)) + Σ a·tone.

The offsets are read from what the model leaves. Against the plain reference, an amplifier's distortion would
blur them enough to spoil a fit to the aligned pair.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from waveforms.arrays import Complex
from waveforms.metrics import inner

MARGIN = 48  # samples of the reference on each side of the capture's, for the echoes to come from
_ECHO = 32  # samples on each side of the strongest path
_SAMPLES_A_TAP = 16
_POWERS = 5
_OWN_SHARE_OF_TERM, OWN_SHARE_OF_TONE = 1e-6, 0.2


def fit_in_order(columns: list[Complex], target: Complex, own_shares: list[float]) -> Complex:
    """Least squares. A column gets 0 unless that share of its power is unlike all those before it."""
    gram = np.zeros((len(columns), len(columns)), complex)
    used: list[int] = []
    for i, column in enumerate(columns):
        gram[: i + 1, i] = [inner(earlier, column) for earlier in columns[: i + 1]]
        gram[i, :i] = np.conj(gram[:i, i])
        shared = gram[i, used] @ np.linalg.solve(gram[np.ix_(used, used)], gram[used, i]) if used else 0j
        if (gram[i, i] - shared).real > own_shares[i] * gram[i, i].real:
            used.append(i)
    amplitudes = np.zeros(len(columns), complex)
    if used:
        amplitudes[used] = np.linalg.solve(
            gram[np.ix_(used, used)], [inner(columns[i], target) for i in used]
        )
    return amplitudes


@dataclass(frozen=True, eq=False)
class Path:
    """Its methods take the reference with ``MARGIN`` more samples on each side than they give."""

    gains: Complex  # of the powers of |x| / top
    top: float  # past this amplitude the gain stays as it is
    taps: Complex  # about the middle one
    tones: Complex

    def shaped(self, sent: Complex) -> Complex:
        envelope = np.minimum(np.abs(sent) / np.float32(self.top), 1)
        return np.asarray(sent * np.polyval(self.gains[::-1].astype(sent.dtype), envelope))

    def _spectrum(self, samples: Complex) -> Complex:
        taps = np.zeros(fft.next_fast_len(len(samples)), samples.dtype)
        taps[np.arange(len(self.taps)) - len(self.taps) // 2] = self.taps
        return np.asarray(fft.fft(samples, len(taps)) * fft.fft(taps))

    def filtered(self, samples: Complex) -> Complex:
        return np.asarray(fft.ifft(self._spectrum(samples))[MARGIN : len(samples) - MARGIN])

    def __call__(self, sent: Complex) -> Complex:
        return self.filtered(self.shaped(sent))

    def with_slope(self, sent: Complex) -> tuple[Complex, Complex]:
        """The model, and its derivative in time."""
        spectrum, inside = self._spectrum(self.shaped(sent)), slice(MARGIN, len(sent) - MARGIN)
        turn = (2j * np.pi * fft.fftfreq(len(spectrum))).astype(spectrum.dtype)
        return fft.ifft(spectrum)[inside], fft.ifft(spectrum * turn)[inside]


def _wiener(drive: Complex, error: Complex, echo: int) -> Complex:
    """h = R⁻¹·c, for the taps from −echo to echo."""
    from scipy.linalg import solve_toeplitz

    size, lags = fft.next_fast_len(len(error) + 2 * echo), np.arange(-echo, echo + 1)
    spectrum = fft.fft(drive, size)
    own = fft.ifft(np.abs(spectrum) ** 2)[: len(lags)]
    own[0] = own[0].real * 1.001 + 1e-200  # half the band is empty, and says nothing of h
    cross = fft.ifft(fft.fft(error, size) * np.conj(spectrum))[lags]
    return np.asarray(solve_toeplitz((own, np.conj(own)), cross))


def fit_path(seen: Complex, sent: Complex, tones: list[Complex], *, linear: bool) -> Path:
    """The curve and the filter in turn."""
    seen, sent = seen.astype(complex), sent.astype(complex)
    echo, top = min(_ECHO, len(seen) // _SAMPLES_A_TAP // 2), float(np.abs(sent).max()) or 1.0
    terms = [sent * (np.abs(sent) / top) ** power for power in range(1 if linear else _POWERS)]
    own_shares = [_OWN_SHARE_OF_TERM] * len(terms) + [OWN_SHARE_OF_TONE] * len(tones)
    path = Path(np.ones(1, complex), top, (np.arange(-echo, echo + 1) == 0) + 0j, np.zeros(0, complex))
    for _ in range(1 if linear else 2):
        columns = [path.filtered(term) for term in terms] + tones
        amplitudes = fit_in_order(columns, seen, own_shares)
        path = replace(path, gains=amplitudes[: len(terms)], tones=amplitudes[len(terms) :])
        error = seen - sum(amplitude * column for amplitude, column in zip(amplitudes, columns, strict=True))
        path = replace(path, taps=path.taps + _wiener(path.shaped(sent)[MARGIN:-MARGIN], error, echo))
    return path
