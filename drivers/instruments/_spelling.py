"""What a supply's command does, as far as its words tell, in long or short form and with or without optional nodes."""

import re
from collections.abc import Iterable, Iterator

Stem = tuple[str, ...]
_OPTIONAL = {"SOUR", "LEV", "IMM", "AMPL", "STAT", "SCAL", "DC"}
_SELECTING = {"INST", "CHAN"}
_OF_ANY_OUTPUT = _OPTIONAL | {
    "VOLT",
    "CURR",
    "LIM",
    "OUTP",
    "OUT",
    "GEN",
    "MAST",
    "ALL",
    "MEAS",
    "FETC",
    "READ",
}
_SWITCHING: set[Stem] = {
    *((word,) for word in ("VOLT", "OUTP", "OUT", "APPL")),
    *(("OUTP", word) for word in ("GEN", "MAST", "ALL", "SEL", "CHAN")),
}


def _short(word: str) -> str:
    """SCPI's rule: four letters, or three if the fourth is a vowel."""
    return word if len(word) <= 4 else word[:3] if word[3] in "AEIOU" else word[:4]


def _stems(command: str) -> Iterator[Stem]:
    """Of each unit's header, without output numbers. After a semicolon it may go on from the last one's path."""
    path: list[str] = []
    for unit in command.upper().replace("{CHANNEL}", "1").replace("{VALUE}", "0").split(";"):
        header = (unit.split() or [""])[0]
        words = [_short(word) for word in re.findall("[A-Z]+", header)]
        whole = words if header.startswith((":", "*")) else path + words
        for each in (words, whole):
            if stem := tuple(word for word in each if word not in _OPTIONAL):
                yield stem
        path = whole[:-1]


def switches_or_sets(command: str, known: Iterable[str]) -> bool:
    """Whether it switches an output or sets a voltage: in SCPI's usual words, or in those of the ``known`` ones."""
    stems = {stem for each in known for stem in _stems(each.rstrip("; ").split(";")[-1])}
    stems |= {
        stem for each in known for unit in each.split(";") if "{value}" in unit for stem in _stems(unit)
    }
    stems = {stem for stem in stems if not (len(stem) == 1 and stem[0] in _SELECTING)} | _SWITCHING
    return not stems.isdisjoint(_stems(command))


def selects(command: str) -> bool:
    return any(stem[0] in _SELECTING for stem in _stems(command))


def names_no_output(command: str) -> bool:
    """True only if all its words are known, and none of them could stand for an output."""
    bare = re.sub(r"\s+(ON|OFF|0|1|\{VALUE\})\s*(?=;|$)", "", command.upper())
    words = re.findall(r"[^\s:;?]+", bare)
    return all(word.isalpha() and _short(word) in _OF_ANY_OUTPUT for word in words)
