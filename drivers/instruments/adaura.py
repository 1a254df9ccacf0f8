"""Adaura Technologies USB step attenuators."""

import math
import re
import time
from typing import Literal

from pydantic import Field

from drivers.context import Context
from drivers.instruments._serial import SerialInstrument
from drivers.roles import UnsupportedError
from drivers.settings import AttenuatorSettings


class AdauraSettings(AttenuatorSettings):
    channel: int = Field(1, ge=1, le=8)
    step_db: float = Field(0.25, ge=0.01, le=10)
    pause_s: float = Field(0.05, gt=0, le=2)  # the silence that ends a reply
    terminator: Literal["", "\n", "\r\n"] = ""


class Adaura(SerialInstrument):
    Settings = AdauraSettings
    BAUD = 115200

    def __init__(self, settings: AdauraSettings, context: Context, name: str) -> None:
        self._settings = settings
        super().__init__(settings, context, name, settings.pause_s, settings.terminator)

    def _ask(self, command: str, pattern: str) -> re.Match[str]:
        """A line of unknown content comes first, perhaps with a silence after it."""
        self._send(command)
        reply, deadline_s = "", time.monotonic() + self._timeout_s
        while not (match := re.search(pattern, reply)):
            if time.monotonic() > deadline_s:
                advice = "Check the address, the driver, and the channel, max_db and step_db."
                raise self._error(f"{command!r} was answered with {reply.strip()[:120]!r}", advice)
            reply += self._receive_until_silence(command, required=not reply).decode("latin-1")
        return match

    def _identify(self) -> str:
        reply = self._ask("info", r"Model: *\S").string
        fields = (re.search(rf"{label}: *([ -~]*)", reply) for label in ("Model", "SN", "FW Ver"))
        return ",".join(["Adaura", *(match[1].strip() if match else "" for match in fields)])

    def set_attenuation(self, attenuation_db: float) -> float:
        channel, step_db, top_db = self._settings.channel, self._settings.step_db, self._settings.top_db
        if not 0 <= attenuation_db <= top_db + 1e-9:
            raise UnsupportedError(f"{self._name}: {attenuation_db:g} dB is outside 0 to {top_db:g} dB")
        wanted_db = round(math.ceil(attenuation_db / step_db - 1e-9) * step_db, 2)
        with self._exchange():
            # One that was sent before is only read back, unless someone has changed it.
            if self._state.pop("attenuation_db", None) != wanted_db or self._other_than(wanted_db):
                self._ask(f"set {channel} {wanted_db:.2f}", rf"Channel {channel} successfully set to \d")
                if found := self._other_than(wanted_db):
                    raise self._error(
                        f"channel {channel} is at {found} dB, not {wanted_db:g}", "Check step_db."
                    )
        self._state["attenuation_db"] = wanted_db
        return wanted_db

    def _other_than(self, wanted_db: float) -> str | None:
        """What it shows, unless that is this value to as many digits."""
        text = self._ask("status", rf"Channel {self._settings.channel}: *(\d+\.(\d+))\s")
        return text[1] if abs(float(text[1]) - wanted_db) > 0.51 * 10 ** -len(text[2]) else None
