"""Partial transmit sequences."""

from dataclasses import dataclass

import numpy as np

from waveforms import seeded
from waveforms.arrays import Complex, Integers
from waveforms.schemes.base import unknown
from waveforms.schemes.selective import MAX_CHOICES, PhaseScheme

PARTITIONS = ("pseudo-random", "adjacent", "interleaved")


@dataclass(frozen=True, kw_only=True)
class Pts(PhaseScheme):
    """Splits the data subcarriers into ``parts`` and tries every sign on all parts but the first.

    Bit i of the side information negates part i + 1.
    """

    name = "pts"
    parts: int = 8
    partition: str = "pseudo-random"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._require_whole("parts", 1, MAX_CHOICES.bit_length())
        if self.partition not in PARTITIONS:
            raise unknown("pts partition", self.partition, PARTITIONS)

    @property
    def choices(self) -> int:
        return 1 << (self.parts - 1)

    @property
    def search_cost(self) -> float:
        """One transform for each part. Each choice is then a sum and a peak, about an eighth of the work of one."""
        return self.parts + (self.choices - 1) / 8

    def check_size(self, subcarriers: int) -> None:
        super().check_size(subcarriers)
        carrying = subcarriers - len(self.nulls)
        if self.parts > carrying:
            raise ValueError(f"pts: {carrying} data subcarriers cannot make {self.parts} parts; use fewer")

    def sequences(self, side_info: Integers, subcarriers: int) -> Complex:
        negated = (2 * np.asarray(side_info, np.int64)[:, None] >> self._part_of(subcarriers)) & 1
        signs: Complex = (1 - 2 * negated).astype(np.complex128)
        return signs

    def _part_of(self, subcarriers: int) -> Integers:
        active = self.active(subcarriers)
        if self.partition == "pseudo-random":
            active = active[np.argsort(seeded.uniform(0, "pts", len(active)), kind="stable")]
        rank = np.arange(len(active))
        part = np.zeros(subcarriers, np.int64)
        part[active] = rank * self.parts // len(active) if self.partition == "adjacent" else rank % self.parts
        return part
