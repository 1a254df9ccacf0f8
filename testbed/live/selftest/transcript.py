"""A self-test's transcript as a file: what was found, what a replay needs, and then every line that was said."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from captures.text import read_text
from drivers import catalogue
from drivers.settings import InstrumentSettings
from drivers.survey import BLOCK_MARK
from testbed.config.bench import ROLES
from testbed.live.selftest.trial import Values

_TITLE, _SETUP = "# frfdm-testbed selftest, transcript format 1", "# setup: "
_SERIAL = "<serial>"
_LABELLED = re.compile(r"(\b(?:SN|S/N|serial(?: number)?) ?[:=] ?)[\w-]+", re.IGNORECASE)
_IDENTITY = re.compile(r"[A-Za-z][^,'\"]*,[^,]*,\s*([^,]*?)\s*(?:,|$)")
_PART_NUMBER = re.compile(r"\d{4}\.\d{4}")  # which R&S put beside the serial number
_IP = re.compile(r"(?<![\w.])\d{1,3}(\.\d{1,3}){3}(?![\w]|\.\d)")
_LINE = re.compile(r"\s*\d+\.\d+ \S+ \S.*")
_NUMBERS = re.compile(r"[-+\d.eE,; ]*")
# Parts of an address that say only what kind of link it is.
_COMMON = re.compile(
    r"(TCPIP|USB|GPIB|ASRL|inst|hislip)\d*|INSTR|SOCKET|socket|type|addr|serial|name|\d{1,5}", re.I
)


def _words(identity: str) -> list[str]:
    return re.findall(r"[^\s,;/:=|()\"']+", identity)


def _serial_numbers(replies: list[str], wanted: list[str]) -> set[str]:
    """Identities come in any form, so every word that could be one counts, but for makers, models and versions."""
    replies = [each for each in replies if not _LABELLED.search(each.replace("\\n", " "))]
    names: set[str] = set()
    for reply in replies:
        fields = re.split("[,;]", reply)
        named = _words(" ".join(fields[:2])) if len(fields) > 2 else _words(reply)[:2]
        names |= {word.upper() for word in named if not re.search(r"\d{6}", word)}
    return {
        word
        for text in (*replies, *wanted)
        for word in _words(text)
        if len(word) > 3 and re.search(r"\d", word) and not re.search(r"\d\.\d", word)
        if not any(word.upper() in name for name in names)
    }


class Scrubber:
    """Takes a bench's addresses and serial numbers out of text."""

    def __init__(self, settings: Mapping[str, InstrumentSettings], identities: Iterable[str]) -> None:
        self.places: dict[str, str] = {}
        hidden: dict[str, str] = {}
        for keys in settings.values():
            if address := keys.address.strip():
                place = self.places.setdefault(address, f"<address{len(self.places) + 1}>")
                parts = re.split(r"::|://|[,=]|:(?=\d+$)", re.sub(r"\btype=\w+", "", address))
                # Errors name a serial port without VISA's prefix, or by its file name alone.
                parts += [re.sub("(?i)^ASRL", "", part) for part in parts]
                parts += [Path(part).name for part in parts if "by-" in part]
                hidden |= {
                    p.strip(): "<address>" for p in parts if len(p) > 2 and not _COMMON.fullmatch(p.strip())
                }
                hidden[address] = place
        identities = list(identities)
        wanted = [str(getattr(keys, "identity", "")) for keys in settings.values()]
        hidden |= dict.fromkeys(_serial_numbers(identities, wanted), _SERIAL)
        for identity in identities:
            parts = match[1].split("/") if (match := _IDENTITY.match(identity)) else []
            hidden |= {part: _SERIAL for part in parts if len(part) > 2 and not _PART_NUMBER.match(part)}
        if len(home := str(Path.home())) > 1:
            hidden[home] = "~"
        self._hidden = hidden
        words = "|".join(map(re.escape, sorted(hidden, key=len, reverse=True))) or "(?!)"
        self._pattern = re.compile(rf"(?<![\w.+])(?:{words})(?!\w|\.\d)")

    def __call__(self, text: str) -> str:
        text = self._pattern.sub(lambda match: self._hidden[match[0]], text)
        return _LABELLED.sub(rf"\1{_SERIAL}", text.replace("\\nSN:", "\\n SN:"))

    def message(self, text: str) -> str:
        """An error may also name the address that a host's name stands for."""
        return _IP.sub("<address>", self(text)) if "Errno" in text else self(text)

    def line(self, line: str) -> str:
        time_s, name, text = line.split(maxsplit=2)
        # A serial number may be all digits, and so may a reading.
        if not (BLOCK_MARK in text or (text.startswith("< ") and _NUMBERS.fullmatch(text[2:]))):
            text = self.message(text)
        return f"{time_s:>10} {name} {' '.join(text.splitlines())}"


@dataclass(frozen=True)
class Stored:
    instruments: dict[str, dict[str, Any]]
    values: Values
    lines: list[str]
    failures: list[str]  # as reported when it was recorded


def _keys(name: str, settings: InstrumentSettings, scrub: Scrubber) -> dict[str, Any]:
    """Of a user's own driver nothing is kept: its keys may hold anything."""
    if settings.driver not in catalogue.CATALOGUE[ROLES[name]]:
        return {"driver": "own"}
    keys = settings.model_dump(mode="json", exclude_defaults=True, exclude={"visa_library"})
    if "identity" in keys:
        keys["identity"] = scrub(keys["identity"])
    return keys | {"address": scrub.places.get(settings.address.strip(), "")}


def transcript_text(
    report: Iterable[str],
    settings: Mapping[str, InstrumentSettings],
    values: Values,
    lines: list[str],
    scrub: Scrubber,
) -> str:
    setup = {"instruments": {name: _keys(name, keys, scrub) for name, keys in settings.items()}}
    head = [_TITLE, *(f"# {' '.join(line.splitlines())}" for line in report)]
    head.append(_SETUP + json.dumps(setup | {"values": asdict(values)}))
    return "".join(f"{line}\n" for line in (*head, *map(scrub.line, lines)))


def read_transcript(path: Path) -> Stored:
    """Whatever else stands in the file, as the fences of a bug report, is passed over."""
    lines = read_text(path).splitlines()
    setups = [line.strip().removeprefix(_SETUP) for line in lines if line.strip().startswith(_SETUP)]
    if _TITLE not in map(str.strip, lines) or len(setups) != 1:
        raise ValueError(f"{path} is not one transcript from `testbed selftest -o`")
    said = [line.rstrip() for line in lines if _LINE.fullmatch(line)]
    failures = [line for line in map(str.strip, lines) if line.startswith("# failed: ")]
    try:
        return TypeAdapter(Stored).validate_python(
            json.loads(setups[0]) | {"lines": said, "failures": failures}
        )
    except (ValueError, TypeError):
        raise ValueError(f"{path}: its line that starts with {_SETUP.strip()!r} is damaged") from None
