"""Which of our waveforms a generator holds, and which of them make way for another."""

import re
from dataclasses import dataclass
from typing import Self

_SPARE = 1.25  # for the markers that are stored beside the samples
_SPARE_BYTES = 65_536  # and for a header, and whole blocks


@dataclass(frozen=True)
class Catalogue:
    free_bytes: float
    marks: list[str]  # of the files that are ours, whichever run stored them

    @classmethod
    def read(cls, reply: str | None, ours: str) -> Self | None:
        """From ``<used>,<free>,"<name>,<type>,<size>",...``. The pattern ``ours`` finds the mark in a whole name."""
        if not (totals := re.match(r"\+?[\d.E+]+, *\+?(\d+(\.\d*)?(E\+?\d+)?)\s*(,|$)", reply or "")):
            return None
        return cls(float(totals[1]), re.findall(rf"""["']{ours},""", totals.string))


@dataclass(frozen=True)
class Stored:
    samples: int
    again: bool  # it will be played again


class Memory:
    def __init__(self) -> None:
        self.held: dict[str, Stored] = {}  # by mark, in the order of their last use

    def use(self, mark: str, samples: int, again: bool) -> None:
        before = self.held.pop(mark, None)
        self.held[mark] = Stored(samples, again or bool(before and before.again))

    def to_evict(self, samples: int, catalogue: Catalogue | None) -> list[str]:
        """One-offs always go. After them the latest does, since a sweep comes back to that one last."""
        if catalogue is None:
            return list(self.held)
        lacking = 4 * samples * _SPARE + _SPARE_BYTES - catalogue.free_bytes
        evicted, latest_first = [], list(self.held)[::-1]
        for mark in sorted(latest_first, key=lambda mark: self.held[mark].again):
            if lacking > 0 or not self.held[mark].again:
                evicted.append(mark)
                lacking -= 4 * self.held[mark].samples
        return evicted
