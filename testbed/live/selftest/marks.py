"""Waveforms' marks in a replay.

A generator's driver names and tags each file by a hash of its samples. Their last bits depend on numpy's version
and on the processor, so the marks in a transcript need not be those that the same waveforms get here.
"""

import re
from collections.abc import Iterable

from drivers.instruments._generator import MARK

_NAME = re.compile(rf"(?<=_){MARK}\b")
_TAG = re.compile(r"frfdm [0-9a-f]{8}\b")


def _uploaded(message: str) -> list[str]:
    return _NAME.findall(message) if message.endswith(" bytes>") else []


class Marks:
    """Pairs a transcript's marks with the replay's, one to one, so that a wrong file stays a wrong file."""

    def __init__(self, sent: Iterable[str], failures: Iterable[str]) -> None:
        self._unpaired = list(dict.fromkeys(name for message in sent for name in _uploaded(message)))
        self._recorded_names: dict[str, str] = {}
        # A tag travels inside its file, so only a recorded failure shows that the one read back was wrong.
        self._own_tags = {tag: tag for failure in failures for tag in _TAG.findall(failure)}

    def as_recorded(self, message: str) -> str:
        """Names pair off in the order of their uploads."""
        for name in _uploaded(message):
            if name not in self._recorded_names and self._unpaired:
                self._recorded_names[name] = self._unpaired.pop(0)
        return _NAME.sub(lambda name: self._recorded_names.get(name[0], name[0]), message)

    def as_replayed(self, reply: str, emulated: bytes) -> str:
        """A tag stands for the one that the emulator gave when it was first heard."""
        if (tag := _TAG.search(reply)) and (own := _TAG.search(emulated.decode("latin-1"))):
            reply = reply.replace(tag[0], self._own_tags.setdefault(tag[0], own[0]))
        own_names = {recorded: name for name, recorded in self._recorded_names.items()}
        return _NAME.sub(lambda name: own_names.get(name[0], name[0]), reply)
