"""Schemes that turn each block by the best of a table of phase sequences."""

from dataclasses import dataclass

import numpy as np

from waveforms.arrays import Complex, Integers
from waveforms.schemes.base import Encoded, Scheme
from waveforms.search import reference

MAX_CHOICES = 1 << 16
MAX_TABLE_ENTRIES = 1 << 24


@dataclass(frozen=True, kw_only=True)
class SelectiveScheme(Scheme):
    """A subclass gives ``choices`` and ``sequences``, and gets the search and the receiver."""

    def sequences(self, side_info: Integers, subcarriers: int) -> Complex:
        """The unit-magnitude factor on each subcarrier, [len(side_info), N]. Sequence 0 is all ones."""
        raise NotImplementedError

    def check_size(self, subcarriers: int) -> None:
        super().check_size(subcarriers)
        if self.choices * subcarriers > MAX_TABLE_ENTRIES:
            raise ValueError(
                f"{self.name}: {self.choices} candidates × {subcarriers} subcarriers is over the limit of "
                f"{MAX_TABLE_ENTRIES}; use at most {MAX_TABLE_ENTRIES // subcarriers} candidates"
            )

    def _shortlist(self, block: Complex) -> Integers:
        return np.arange(self.choices)

    def _encode(self, symbols: Complex) -> Encoded:
        table = self.sequences(np.arange(self.choices), symbols.shape[1])
        side_info = np.zeros(len(symbols), np.int64)
        for index, block in enumerate(symbols):
            rows = self._shortlist(block)
            side_info[index] = rows[reference.lowest_peak(block * table[rows], self.oversampling)]
        return Encoded(side_info, reference.block_papr_db(self.modulate(symbols, side_info)))

    def _precode(self, symbols: Complex, side_info: Integers) -> Complex:
        return symbols * self.sequences(side_info, symbols.shape[1])

    def _decode(self, subcarriers: Complex, side_info: Integers) -> Complex:
        return subcarriers * self.sequences(side_info, subcarriers.shape[1]).conj()
