"""SCPI as an instrument reads it: messages, their units, and headers in short or long form."""

import re
from dataclasses import dataclass
from functools import cache

_TOKEN = re.compile(rb"""'[^'\n]*'|"[^"\n]*"|\([^)\n]*\)|#[1-9]|[;,\n]""")


class ScpiError(Exception):
    """Goes into the error queue."""

    def __init__(self, number: int, text: str) -> None:
        super().__init__(text)
        self.number, self.text = number, text


@dataclass(frozen=True)
class Unit:
    header: str  # from the root, in upper case, with its ? if it has one
    arguments: tuple[str | bytes, ...]  # bytes for a block


def scan(data: bytes | bytearray) -> tuple[list[list[str | bytes]], int] | None:
    """The first message, cut at its semicolons and commas, and its length; None until it is all there."""
    units: list[list[str | bytes]] = [[]]
    start = position = 0
    block: bytes | None = None
    while token := _TOKEN.search(data, position):
        position, text = token.end(), token[0]
        if text.startswith(b"#"):
            digits = data[position : position + int(text[1:])]
            if len(digits) < int(text[1:]) or not digits.isdigit():
                continue
            first = position + len(digits)
            if (position := first + int(digits)) > len(data):
                return None
            block, start = bytes(data[first:position]), position
        elif text in (b";", b",", b"\n"):
            field = data[start : token.start()].decode("latin-1").strip()
            # Anything left after a block spoils it.
            units[-1].append(block if block is not None and not field else field)
            start, block = position, None
            if text == b"\n":
                return units, position
            if text == b";":
                units.append([])
    return None


def parse(message: bytes) -> list[Unit]:
    """After a semicolon, a header without a leading colon starts where the last one branched."""
    units, path = [], ""
    for first, *rest in (scan(message) or ([], 0))[0]:
        header, _, argument = (first if isinstance(first, str) else "#").partition(" ")
        if not header:
            continue
        header = header.upper()
        if not header.startswith("*"):
            header = header[1:] if header.startswith(":") else path + header
            path = header[: header.rfind(":") + 1]
        units.append(Unit(header, (argument.strip(), *rest) if argument or rest else ()))
    return units


def short_form(word: str) -> str:
    return "".join(letter for letter in word if not letter.islower())


def is_form_of(text: str, word: str) -> bool:
    return text.upper() in (short_form(word), word.upper())


@cache
def matches(pattern: str, header: str) -> bool:
    """Against a manual's notation, such as ``[SOURce1]:POWer[:LEVel]?``. A suffix of 1 may be left out."""
    if pattern.endswith("?") != header.endswith("?"):
        return False
    nodes = re.findall(r"(\[?):?([*\w]+)\]?", pattern)

    def walk(node: int, words: list[str]) -> bool:
        if node == len(nodes):
            return not words
        optional, name = nodes[node]
        spellings = (name, re.sub(r"(?<=\D)1$", "", name))
        here = bool(words) and any(is_form_of(words[0], spelling) for spelling in spellings)
        return (here and walk(node + 1, words[1:])) or (bool(optional) and walk(node + 1, words))

    return walk(0, header.rstrip("?").split(":"))


def to_number(text: str) -> float:
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        raise ScpiError(-104, "Data type error")
    return float(text)


def to_switch(text: str) -> bool:
    if text.upper() not in ("0", "1", "OFF", "ON"):
        raise ScpiError(-224, "Illegal parameter value")
    return text.upper() in ("1", "ON")


def to_string(text: str) -> str:
    if len(text) < 2 or text[0] not in "'\"" or text[-1] != text[0]:
        raise ScpiError(-151, "Invalid string data")
    return text[1:-1]
