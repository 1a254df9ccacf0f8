"""Tone reservation: subcarriers that carry no data cancel the peaks of those that do."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft

from waveforms import seeded
from waveforms.arrays import Complex, Integers
from waveforms.schemes.base import MAX_SUBCARRIERS, Scheme, batches, is_whole
from waveforms.search.reference import unit_power

_ONE_IN = 16  # of the subcarriers, by default
_PLACINGS = 64
_OVERSAMPLING = 4


@dataclass(frozen=True, kw_only=True)
class ToneReservation(Scheme):
    """Fills the reserved ``tones`` so as to minimise Σ max(0, |x| − limit)², by gradient steps with momentum.

    ``tones`` is their count or their indices. The limit is ``threshold_db`` over the RMS of the block's data. The
    data are untouched and there is no side information; the costs are the tones' power and their share of the rate.
    Whatever the symbols hold on the reserved tones is replaced, and decodes as zero.
    """

    name = "tone-reservation"
    power_tolerance_db = 3.0
    tones: int | Sequence[int] | None = None
    threshold_db: float = 5.5
    rounds: int = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_number("threshold_db", 0, 20)
        self._require_whole("rounds", 1, 1000)
        if isinstance(self.tones, list | tuple | range | np.ndarray):
            if not all(is_whole(k) and k >= 0 for k in self.tones) or not (
                0 < len(set(self.tones)) == len(self.tones)
            ):
                raise self._bad_option("tones", "a count, or a list of different subcarrier indices")
            object.__setattr__(self, "tones", tuple(sorted(int(k) for k in self.tones)))
        elif self.tones is not None:
            self._require_whole("tones", 1, MAX_SUBCARRIERS)

    @property
    def search_cost(self) -> float:
        return 1 + 2 * self.rounds * _OVERSAMPLING / self.oversampling

    def check_size(self, subcarriers: int) -> None:
        super().check_size(subcarriers)
        if isinstance(self.tones, Sequence):
            for k in self.tones:
                if k >= subcarriers or k in self.nulls:
                    raise ValueError(
                        f"{self.name}: tone {k} is a guard, a null, or not among 0 to {subcarriers - 1}"
                    )
        usable = subcarriers - len(self.nulls)
        if 2 * (count := self._count(usable)) > usable:
            raise ValueError(f"{self.name}: {count} tones are over half of the {usable} subcarriers in use")

    def _count(self, usable: int) -> int:
        if isinstance(self.tones, Sequence):
            return len(self.tones)
        return self.tones or max(1, (usable + _ONE_IN // 2) // _ONE_IN)

    def reserved(self, subcarriers: int) -> Integers:
        """The indices of the reserved tones."""
        if isinstance(self.tones, Sequence):
            return np.array(self.tones)
        count = self._count(subcarriers - len(self.nulls))
        return np.array(_scattered(subcarriers, tuple(self.nulls), count))

    def active(self, subcarriers: int) -> Integers:
        return np.delete(np.arange(subcarriers), [*self.nulls, *self.reserved(subcarriers)])

    def to_subcarriers(self, symbols: Complex, side_info: Integers) -> Complex:
        size = symbols.shape[1]
        reserved = self.reserved(size)
        symbols[:, reserved] = 0
        for part in batches(len(symbols), size * _OVERSAMPLING):
            scaled = unit_power(symbols[part])
            rms = np.mean(symbols[part] * np.conj(scaled), axis=1, keepdims=True).real
            symbols[part, reserved] = rms * self._cancelling(scaled, reserved)
        return symbols

    def from_subcarriers(self, subcarriers: Complex, side_info: Integers) -> Complex:
        subcarriers[:, self.reserved(subcarriers.shape[1])] = 0
        return subcarriers

    def _cancelling(self, blocks: Complex, reserved: Integers) -> Complex:
        """The tones' values for blocks of unit power. They vary smoothly with the block, so rounding cannot make
        a receiver on another computer find others."""
        size, limit = blocks.shape[1], 10 ** (self.threshold_db / 20)
        spectrum = np.zeros((len(blocks), fft.next_fast_len(size * _OVERSAMPLING)), np.complex64)
        spectrum[:, np.arange(size) - size // 2] = blocks / math.sqrt(size)
        bins = reserved - size // 2
        # The cost's curvature is about the tones' share of the band, or the share of samples over the limit.
        step = max(1.0, 0.5 / (len(reserved) / size + math.exp(-(limit**2))))
        values = np.zeros((len(blocks), len(reserved)), np.complex64)
        for done in range(self.rounds):
            samples = fft.ifft(spectrum, norm="forward")
            samples *= 1 - limit / np.maximum(np.abs(samples), limit)
            moved = spectrum[:, bins] - step * fft.fft(samples, norm="forward", overwrite_x=True)[:, bins]
            spectrum[:, bins] = moved + done / (done + 3) * (moved - values)
            values = moved
        return np.asarray(values * math.sqrt(size))


@lru_cache(maxsize=16)
def _scattered(subcarriers: int, nulls: tuple[int, ...], count: int) -> tuple[int, ...]:
    """Of some seeded placings, the one whose pulse has the least sidelobes. Stored frames depend on this choice."""
    usable = np.delete(np.arange(subcarriers), list(nulls))
    draws = seeded.uniform(0, "reserved tones", _PLACINGS * len(usable)).reshape(_PLACINGS, -1)
    placings = usable[np.argsort(draws, axis=1, kind="stable")[:, :count]]
    combs = np.zeros((_PLACINGS, 2 * subcarriers))
    np.put_along_axis(combs, placings, 1.0, axis=1)
    pulses = np.abs(fft.rfft(combs)) / count
    best = np.argmin(np.round(np.sum(pulses**6, axis=1), 6))
    return tuple(sorted(placings[best].tolist()))
