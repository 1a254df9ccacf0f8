"""Follow the phase and the delay between pilots, on the receiver's own decisions.

Phase noise moves a dense constellation off its points within a few blocks. So each block is decided at the phase
of its neighbour, outwards from the pilots, and then gives its own phase to the next.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Integers, Mask, Real
from waveforms.constellations import Constellation
from waveforms.resample import phasor

# A misfit is the mean square distance to the nearest point, over the 1/6 spacing² that random symbols have.
_SURE, _UNSURE = 0.35, 0.65
_MOST_JUMP_RAD = 0.2  # from block to block: over four times the RMS of a poor SDR's
_STEP = 0.3  # between trial phases, in radians for each unit of the constellation's spacing
_SLOPE_GAIN = 0.5


@dataclass(frozen=True, eq=False)
class Code:
    """How the blocks in some rows were made: subcarriers to symbols and side information, and back."""

    constellation: Constellation
    decode: Callable[[Integers, Complex], tuple[Complex, Integers]]
    precode: Callable[[Complex, Integers], Complex]
    scaled: bool = False  # each block by a factor of its own


@dataclass(eq=False)
class _Tries:
    symbols: Complex  # decided
    side_info: Integers
    misfit: Real

    def take(self, rows: Integers, other: "_Tries", wanted: Mask) -> None:
        for name, values in vars(other).items():
            getattr(self, name)[rows[wanted]] = values[wanted]


def _decide(code: Code, rows: Integers, values: Complex) -> _Tries:
    symbols, side_info = code.decode(rows, values)
    points, decide = code.constellation.points, code.constellation.decide
    for _ in range(2):  # the first decisions give the rest of the phase, and the block's own gain
        decided = points[decide(symbols)]
        gains = np.sum(symbols * np.conj(decided), axis=1) / np.sum(np.abs(decided) ** 2, axis=1)
        symbols = symbols / np.where(gains, gains, 1)[:, None]
    decided = points[decide(symbols)]
    misfit = np.mean(np.abs(symbols - decided) ** 2, axis=1) * 6 / code.constellation.spacing**2
    return _Tries(decided, side_info.copy(), misfit)


def _search(code: Code, rows: Integers, values: Complex) -> _Tries:
    """The best decisions near the phase that ``values`` have."""
    best, step_rad = _decide(code, rows, values), _STEP * code.constellation.spacing
    for steps in range(1, math.floor(_MOST_JUMP_RAD / step_rad) + 1):
        for sign in (1, -1):
            if len(again := np.flatnonzero(best.misfit > _SURE)):
                tried = _decide(code, rows[again], values[again] * np.exp(1j * sign * steps * step_rad))
                best.take(again, tried, tried.misfit < np.minimum(0.9 * best.misfit[again], _UNSURE))
    return best


class Follower:
    """``values`` [slots, active subcarriers] were equalised on the pilots, which ``sent`` holds."""

    def __init__(self, values: Complex, sent: Complex, bins: Integers, weights: Real, tracking: bool) -> None:
        self._values, self._weights, self._tracking = values, weights, tracking
        self._bins = bins - np.average(bins, weights=weights)
        self._phase_rad, self._slope_rad = np.zeros(len(values)), np.zeros(len(values))
        self.sent = sent.copy()
        self._products = np.sum(np.abs(sent) ** 2, axis=0) + 0j
        self._energy = self._products.real.copy()

    def _turned(self, rows: Integers, phase_rad: Real, slope_rad: Real) -> Complex:
        return np.asarray(self._values[rows] * phasor(-phase_rad[:, None] - np.outer(slope_rad, self._bins)))

    @property
    def steadied(self) -> Complex:
        """The values without the phases and delays that were found."""
        return self._turned(np.arange(len(self._values)), self._phase_rad, self._slope_rad)

    def _step(self, code: Code, rows: Integers, neighbours: Integers) -> None:
        phase_rad, slope_rad = self._phase_rad[neighbours], self._slope_rad[neighbours]
        channel = self._products / self._energy
        values = self._turned(rows, phase_rad, slope_rad) / channel
        best = _search(code, rows, values) if self._tracking else _decide(code, rows, values)
        # Decisions that are mostly guesses would lead the phase astray; the pilots' is then the better one.
        unsure = np.flatnonzero(best.misfit > _UNSURE)
        if len(unsure) and self._tracking:
            best.take(unsure, _decide(code, rows[unsure], self._values[rows[unsure]] / channel), unsure >= 0)
        sent = code.precode(best.symbols, best.side_info)
        if code.scaled:
            sent *= (np.abs(np.sum(values * np.conj(sent), axis=1)) / np.sum(np.abs(sent) ** 2, axis=1))[
                :, None
            ]
        sure = best.misfit <= _UNSURE
        if self._tracking:
            products = values * np.conj(sent) * self._weights
            left_rad = np.angle(products.sum(axis=1))
            tilt = (products * np.exp(-1j * left_rad)[:, None]).imag * self._bins
            tilt_rad = tilt.sum(axis=1) / np.sum(np.abs(sent * self._bins) ** 2 * self._weights, axis=1)
            self._phase_rad[rows] = np.where(sure, phase_rad + left_rad, 0)
            self._slope_rad[rows] = np.where(sure, slope_rad + _SLOPE_GAIN * tilt_rad, 0)
        self.sent[rows] = sent
        steady = self._turned(rows, self._phase_rad[rows], self._slope_rad[rows])
        self._products += np.sum((steady * np.conj(sent))[sure], axis=0)
        self._energy += np.sum(np.abs(sent[sure]) ** 2, axis=0)

    def follow(self, code: Code, rows: Integers) -> None:
        """Decide these slots, nearest to a known one first."""
        is_known = np.asarray(self.sent.any(axis=1))
        while len(rows):
            known = np.flatnonzero(is_known)
            after = np.searchsorted(known, rows)
            sides = known[np.clip([after - 1, after], 0, len(known) - 1)]
            distances = np.abs(sides - rows)
            nearest = sides[np.argmin(distances, axis=0), np.arange(len(rows))]
            now = distances.min(axis=0) == distances.min()
            self._step(code, rows[now], nearest[now])
            is_known[rows[now]] = self.sent[rows[now]].any(axis=1)
            rows = rows[~now]
