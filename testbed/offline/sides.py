"""Which of a file's signals is an amplifier's input and which its output, where their names say."""

import re
from collections.abc import Sequence
from enum import Enum

from captures.formats.labels import words


class Side(Enum):
    INPUT = "input"
    OUTPUT = "output"


_BEFORE = r"(v|u|x|y|i|q|iq|pa|rf|bb|amp|dut|sig|signal|data|wave)?"
_AFTER = r"(i|q|iq|pa|sig|signal|data|wave|waveform)?"
_WORDS = {
    Side.INPUT: rf"{_BEFORE}(in|input|tx|ref|reference|drive|stimulus|source|sent|played|transmitted){_AFTER}",
    Side.OUTPUT: rf"{_BEFORE}(out|output|rx|response|meas|measured|capture|captured|received){_AFTER}",
}
_LETTERS = {Side.INPUT: r"x[iq]?", Side.OUTPUT: r"y[iq]?"}
_NEUTRAL = r"i|q|iq|re|im|real|imag|data|samples|sig|signal|wave|waveform"


def sides(names: Sequence[str]) -> dict[str, Side]:
    """The side of each name that has one: of "pa_in" and "pa_out", or "x" and "y", but not "CH1"."""
    spelt = {name: set(words(name.split(",")[0])) for name in names}
    shared = set.intersection(*spelt.values()) if len(names) > 1 else set()
    # An oscilloscope's REF1 is a memory, not a reference.
    own = {name: spelt[name] - shared for name in names if not re.fullmatch(r"(?i)ref ?\d", name)}
    found = {name: side for name in own if (side := _side(own[name]))}
    if len(own) == len(names) == 2 and len(found) == 1:  # "tx_i,tx_q" beside plain "i,q".
        ((known, side),) = found.items()
        other = next(name for name in names if name != known)
        if _says(own[known], _WORDS) and all(re.fullmatch(_NEUTRAL, word) for word in own[other]):
            found[other] = Side.OUTPUT if side is Side.INPUT else Side.INPUT
    return found


def only(side: Side, names: Sequence[str], among: Sequence[str] | None = None) -> str | None:
    """The one name of that side, if there is exactly one."""
    matching = [name for name, its in sides(names).items() if its is side and name in (among or names)]
    return matching[0] if len(matching) == 1 else None


def _side(spelt: set[str]) -> Side | None:
    said = _says(spelt, _WORDS) or _says(spelt, _LETTERS)
    return said[0] if len(said) == 1 else None  # "tx_out" could be either.


def _says(spelt: set[str], patterns: dict[Side, str]) -> list[Side]:
    return [side for side, pattern in patterns.items() if any(re.fullmatch(pattern, word) for word in spelt)]
