"""What the ``scpi`` drivers have in common: their commands stand in the bench file, and are sent as they stand."""

import re
import time
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from drivers.context import Context
from drivers.scpi.instrument import ScpiInstrument
from drivers.scpi.session import Dialect, ScpiSettings

VALUE, CHANNEL = "{value}", "{channel}"
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"


def _kind(*, questions: int, values: int) -> AfterValidator:
    def require(text: str) -> str:
        if not (text.strip() and text.isascii() and text.isprintable()):
            raise ValueError("must be one line of plain ASCII")
        # A reply that is not read would be taken for the next answer.
        if text.count("?") != questions:
            raise ValueError("must hold one ?" if questions else "must not hold a ?, since no reply is read")
        if text.count(VALUE) != values:
            raise ValueError(f"must hold {VALUE} once" if values else f"has no use for {VALUE}")
        if re.search("[{}]", text.replace(VALUE, "").replace(CHANNEL, "")):
            raise ValueError(f"may hold braces only as {VALUE} and {CHANNEL}")
        return text.strip()

    return AfterValidator(require)


Command = Annotated[str, _kind(questions=0, values=0)]
Setter = Annotated[str, _kind(questions=0, values=1)]
Query = Annotated[str, _kind(questions=1, values=0)]


class DescribedSettings(ScpiSettings):
    identity: str  # which the reply to *IDN? must hold
    channel: int = Field(default=1, ge=1, le=8)
    setup: list[Command] = Field(default_factory=list)
    get_error: Query | None = None
    terminator: Literal["\n", "\r\n"] = "\n"
    pause_s: float = Field(default=0.0, ge=0, le=2)  # after a command

    def spell(self, text: str, value: str = "") -> str:
        return text.replace(CHANNEL, str(self.channel)).replace(VALUE, value)


class Described(ScpiInstrument):
    DIALECT = Dialect("", "", common_commands=False)

    def __init__(self, settings: DescribedSettings, context: Context, name: str) -> None:
        self._keys = settings
        super().__init__(settings, context, name)

    def _dialect(self) -> Dialect:
        keys = self._keys
        return replace(
            self.DIALECT,
            kind=f"an instrument whose identity holds {keys.identity!r}",
            identity=".*" + re.escape(re.sub(r"\s*,\s*", ",", keys.identity.strip())),
            error_query=keys.spell(keys.get_error or ""),
            serial_terminator=keys.terminator,
            terminator=keys.terminator,
        )

    def _write(self, text: str, value: str = "") -> str:
        self._scpi.write(command := self._keys.spell(text, value))
        time.sleep(self._keys.pause_s)
        return command

    def _set_up(self) -> None:
        def apply() -> None:
            self._scpi.take_errors()  # the last user's
            for text in self._keys.setup:
                self._scpi.raise_errors(self._write(text))

        self._keep("setup", apply)

    def _command(self, text: str, value: str = "") -> None:
        self._set_up()
        self._scpi.raise_errors(self._write(text, value))

    def _number(self, text: str, unit: str, extra_s: float = 0.0) -> float:
        """The reply may carry this unit, and no other: 12 mV is not 12 V."""
        reply = self._scpi.query(query := self._keys.spell(text), extra_s)
        match = re.fullmatch(rf"({_NUMBER}) *(?:{unit})?", reply, re.IGNORECASE)
        if not (match and abs(value := float(match[1])) < 9e37):
            raise self._scpi.nonsense(query, reply)
        return value

    def _program(self, setter: str, query: str, value: str, unit: str, within: float) -> float:
        self._command(setter, value)
        found = self._number(query, unit)
        what = f"{self._keys.spell(query)} reads {found:g} after {self._keys.spell(setter, value)}"
        self._scpi.require(
            abs(found - float(value)) <= within, what, "Check these commands in the bench file."
        )
        return found
