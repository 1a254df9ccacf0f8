"""A generalised memory polynomial that goes before the amplifier, and its file."""

import math
from dataclasses import MISSING, dataclass, fields, replace
from pathlib import Path
from typing import Self

import numpy as np

from calibration.amplifiers import limit_amplitude, require_terms
from calibration.least_squares import basis, chunks
from calibration.storage import load_record, save_record
from waveforms.arrays import Complex, Integers
from waveforms.metrics import mean_power

FORMAT_VERSION = 1
_MOST_LIMITINGS = 200


def limit_papr(samples: Complex, max_papr_db: float) -> Complex:
    """Of unit mean power, with no sample over that PAPR."""
    crest = 10 ** (max_papr_db / 20)
    # Limiting lowers the mean too, so it is repeated; the margin ends that after a round or two.
    for _ in range(_MOST_LIMITINGS):
        if np.abs(samples).max() <= crest * (rms := mean_power(samples) ** 0.5):
            return np.asarray(samples / rms, np.complex64)
        samples = limit_amplitude(samples, 0.995 * crest * rms)
    raise ValueError(f"the signal cannot be held to a PAPR of {max_papr_db:.1f} dB; is it silent for long?")


@dataclass(frozen=True, eq=False)
class Predistorter:
    """Works on looped frames of unit mean power. Its output's PAPR is bounded by design, since a peak that
    the amplifier cannot give would otherwise be driven ever harder."""

    terms: Integers
    coefficients: Complex
    max_amplitude: float  # of the training frame; past it the gain stays as it is there
    max_papr_db: float
    rounds: int = 0  # of learning so far
    # What it was learned for. Its delays are in samples of that rate.
    sample_rate_hz: float | None = None
    bandwidth_hz: float | None = None
    frequency_hz: float | None = None
    input_dbm: float | None = None

    @classmethod
    def untrained(cls, terms: Integers, training: Complex, max_papr_db: float) -> Self:
        top = float(np.abs(training).max())
        return cls(terms, top * (~terms.any(axis=1)).astype(complex), top, max_papr_db)

    def values(self, samples: Complex, rows: Integers) -> Complex:
        """[terms, rows], for consecutive rows."""
        reach = int(np.abs(self.terms[:, :2]).max(axis=0).sum())
        x = samples[np.arange(rows[0] - reach, rows[-1] + reach + 1) % len(samples)].astype(complex)
        x /= self.max_amplitude
        return basis(x, np.minimum(np.abs(x), 1.0), self.terms, reach + np.arange(len(rows)))

    def unlimited(self, samples: Complex) -> Complex:
        return np.concatenate(
            [self.coefficients @ self.values(samples, rows) for rows in chunks(0, len(samples))]
        )

    def __call__(self, samples: Complex) -> Complex:
        """The frame to play in place of ``samples``, of unit mean power."""
        return limit_papr(self.unlimited(samples), self.max_papr_db)

    def with_terms(self, terms: Integers) -> Self:
        """The same output from more terms, of which the present ones come first."""
        return replace(
            self, terms=terms, coefficients=np.pad(self.coefficients, (0, len(terms) - len(self.terms)))
        )


def save_predistorter(path: str | Path, predistorter: Predistorter) -> None:
    save_record(Path(path), "predistorter", FORMAT_VERSION, vars(predistorter))


def load_predistorter(path: str | Path) -> Predistorter:
    record = load_record(Path(path), "predistorter", FORMAT_VERSION)
    try:
        defaults = {field.name: field.default for field in fields(Predistorter)}
        if missing := [name for name in defaults if defaults[name] is MISSING and name not in record]:
            raise ValueError(f"it has no {', '.join(missing)}")
        if unknown := [name for name in record if name not in defaults]:
            raise ValueError(f"it has the unknown {', '.join(unknown)}")
        if wrong := [n for n in list(defaults)[2:] if not isinstance(record.get(n, 0), int | float)]:
            raise ValueError(f"its {wrong[0]} is not a number")
        found = Predistorter(**record)
        require_terms(found.terms, found.coefficients, found.max_amplitude)
        for name in (field.name for field in fields(found)[3:]):
            if (value := getattr(found, name)) is not None and not math.isfinite(value):
                raise ValueError(f"its {name} is not finite")
            if value is not None and name not in ("rounds", "input_dbm") and value <= 0:
                raise ValueError(f"its {name} is not above 0")
    except (TypeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged predistorter file: {error}") from error
    return found
