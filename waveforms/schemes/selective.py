"""Schemes that send the best of many candidates for each block."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from waveforms.arrays import Complex, Integers, Real
from waveforms.schemes.base import Encoded, Scheme, batches
from waveforms.search.distortion import Amplifier, GainCurve, rms, tabulate
from waveforms.search.threads import for_each_batch

if TYPE_CHECKING:
    from waveforms.search.compiled import Shortlists, Table

MAX_CHOICES = 1 << 16
MAX_TABLE_ENTRIES = 1 << 24


@dataclass(frozen=True, kw_only=True)
class SelectiveScheme(Scheme):
    """Picks the candidate with the lowest peak, or with ``amplifier`` the least predicted distortion.

    ``amplifier`` maps samples, scaled as ``modulate`` gives them, to a memoryless amplifier's output at the
    intended drive. Distortion is the block's error after one complex gain, over its output power.
    """

    amplifier: Amplifier | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.amplifier is not None and not callable(self.amplifier):
            raise self._bad_option("amplifier", "a function from input samples to output samples")

    def check_size(self, subcarriers: int) -> None:
        super().check_size(subcarriers)
        if self.choices * subcarriers > MAX_TABLE_ENTRIES:
            raise ValueError(
                f"{self.name}: {self.choices} candidates × {subcarriers} subcarriers is over the limit of "
                f"{MAX_TABLE_ENTRIES}; use at most {MAX_TABLE_ENTRIES // subcarriers} candidates"
            )

    def choose(self, symbols: Complex) -> Integers:
        return self._search_all(symbols).side_info

    def _encode(self, symbols: Complex) -> Encoded:
        # The search knows each block's PAPR too, unless a user's subclass goes on to change the block.
        steps = ("choose", "to_subcarriers", "to_samples", "precode", "modulate", "_precode", "_modulate")
        ours = all(getattr(type(self), step).__module__.startswith("waveforms.") for step in steps)
        return self._search_all(symbols) if ours else super()._encode(symbols)

    def _search_all(self, symbols: Complex) -> Encoded:
        blocks, size = symbols.shape
        side_info, papr_db = np.empty(blocks, np.int64), np.empty(blocks)
        curve = None
        if self.amplifier is not None:
            largest = max((rms(symbols[part]).max() for part in batches(blocks, size)), default=0.0)
            curve = tabulate(self.amplifier, size, largest)

        def search(part: slice) -> None:
            side_info[part], papr_db[part] = self._search(symbols[part], curve)

        self._prepare(size)
        for_each_batch(search, blocks, max(self.choices, 512) * max(size, 64))
        return Encoded(side_info, papr_db)

    def _prepare(self, subcarriers: int) -> object:
        """Build, once and before the threads start, what every block's search needs."""
        raise NotImplementedError

    def _search(self, blocks: Complex, curve: GainCurve | None) -> tuple[Integers, Real]:
        """Side information and PAPR in dB for a batch."""
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class PhaseScheme(SelectiveScheme):
    """Candidates are the block times fixed sequences. A subclass gives ``choices`` and ``sequences``."""

    def sequences(self, side_info: Integers, subcarriers: int) -> Complex:
        """The unit-magnitude factor on each subcarrier, [len(side_info), N]. Sequence 0 is best all ones."""
        raise NotImplementedError

    def _prepare(self, subcarriers: int) -> "Table":
        try:
            hash(plain := replace(self, amplifier=None))
        except TypeError:  # a user's scheme whose options hold a list or an array
            tables: dict[int, Table] = vars(self).setdefault("_tables", {})
            if subcarriers not in tables:
                tables[subcarriers] = self._build_table(subcarriers)
            return tables[subcarriers]
        return _cached_table(plain, subcarriers)

    def _build_table(self, subcarriers: int) -> "Table":
        return self._rows(self.choices, subcarriers).tiled()

    def _rows(self, count: int, subcarriers: int) -> "Table":
        from waveforms.search.compiled import Table

        return Table.build(lambda side_info: self.sequences(side_info, subcarriers), count, subcarriers)

    def _shortlists(self, blocks: Complex, table: "Table") -> "Shortlists":
        from waveforms.search.compiled import Shortlists

        return Shortlists.everything(self.choices, len(blocks))

    def _search(self, blocks: Complex, curve: GainCurve | None) -> tuple[Integers, Real]:
        from waveforms.search.compiled import choose

        table = self._prepare(blocks.shape[1])
        return choose(blocks, table, self._shortlists(blocks, table), self.oversampling, curve)

    def to_subcarriers(self, symbols: Complex, side_info: Integers) -> Complex:
        return symbols * self.sequences(side_info, symbols.shape[1])

    def from_subcarriers(self, subcarriers: Complex, side_info: Integers) -> Complex:
        return np.asarray(subcarriers * np.conj(self.sequences(side_info, subcarriers.shape[1])))


@lru_cache(maxsize=6)
def _cached_table(scheme: PhaseScheme, subcarriers: int) -> "Table":
    return scheme._build_table(subcarriers)
