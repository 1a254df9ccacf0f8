"""A generalised memory polynomial that goes before the amplifier, learned from its output."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from calibration.amplifiers import limit_amplitude
from calibration.fitting import basis, chunks, solve
from waveforms.arrays import Complex, Integers
from waveforms.metrics import mean_power

_RIDGES = 1e-4, 1e-5  # firm, or learning runs away outside the signal's band


@dataclass(frozen=True, eq=False)
class Predistorter:
    """Works on looped frames of unit mean power. Its output's PAPR is bounded by design, since a peak that
    the amplifier cannot give would otherwise be driven ever harder."""

    terms: Integers
    coefficients: Complex
    max_amplitude: float  # of the training frame; past it the gain stays as it is there
    max_papr_db: float
    rounds: int = 0  # of learning so far

    @classmethod
    def untrained(cls, terms: Integers, training: Complex, max_papr_db: float) -> Self:
        top = float(np.abs(training).max())
        return cls(terms, top * (~terms.any(axis=1)).astype(complex), top, max_papr_db)

    def _limited(self, samples: Complex) -> Complex:
        crest = 10 ** (self.max_papr_db / 20)
        # Limiting lowers the mean too, so it is repeated; the margin ends that after a round or two.
        while np.abs(samples).max() > crest * (rms := mean_power(samples) ** 0.5):
            samples = limit_amplitude(samples, 0.995 * crest * rms)
        return samples

    def __call__(self, samples: Complex) -> Complex:
        """The frame to play in place of ``samples``, of unit mean power."""
        x = samples.astype(complex) / self.max_amplitude
        envelope = np.minimum(np.abs(x), 1.0)
        parts = [self.coefficients @ basis(x, envelope, self.terms, rows) for rows in chunks(0, len(x))]
        out = self._limited(np.concatenate(parts))
        return np.asarray(out / mean_power(out) ** 0.5, np.complex64)

    def learn(self, wanted: Complex, played: Complex, output: Complex) -> Self:
        """One step of iterative learning: correct what was played by the output's error, and fit that."""
        gain = np.vdot(wanted, output) / np.vdot(wanted, wanted)
        target = self._limited(played + wanted - output / gain)
        coefficients = solve(wanted / self.max_amplitude, target, self.terms, 0, len(wanted), _RIDGES)
        return replace(self, coefficients=coefficients, rounds=self.rounds + 1)
