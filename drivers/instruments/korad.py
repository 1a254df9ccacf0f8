"""Korad KA3005P and KD6005P supplies, also sold as Tenma, Velleman and RND. They acknowledge nothing."""

import re
from typing import Literal

from pydantic import Field

from drivers.context import Context
from drivers.instruments._serial import SerialInstrument
from drivers.roles import InstrumentError, UnsupportedError
from drivers.settings import IDENTITY_ADVICE, SupplySettings

_IDENTITY = re.compile(
    r"(KORAD ?K[AD](3005|6005|6003)P|TENMA ?72-(25(35|40|50)|27(05|10))"
    r"|VELLEMAN ?(LAB)?PS3005D|RND ?320-K[AD]3005P)[ -~]*"
)
_CONSTANT_VOLTAGE, _OUTPUT_ON = 0x01, 0x40
# Volts and amperes, as libsigrok has them. Any other model is taken for the usual one.
_RATINGS = {"72-2535": (30, 3), "72-2705": (30, 3), "72-2550": (60, 3), "6003P": (60, 3), "6005P": (60, 5)}
_USUAL_RATING = (30, 5)


class KoradSettings(SupplySettings):
    channel: int = Field(1, ge=1, le=1)
    pause_s: float = Field(0.08, gt=0, le=2)  # between commands; a Velleman V1.3 needs 0.55
    terminator: Literal["", "\n"] = ""  # a KA3005PS needs the newline
    any_identity: bool | None = None  # at the user's own risk


class Korad(SerialInstrument):
    Settings = KoradSettings
    BAUD = 9600

    def __init__(self, settings: KoradSettings, context: Context, name: str) -> None:
        self._any_identity = settings.any_identity
        super().__init__(settings, context, name, settings.pause_s, settings.terminator)
        self._sign = -1.0 if settings.reversed_leads else 1.0
        model = self._identity.partition("SN:")[0]
        self._most_v, self._most_a = next((r for name, r in _RATINGS.items() if name in model), _USUAL_RATING)
        self._switched_on = False

    def _identify(self) -> str:
        self._send("*IDN?")
        reply = self._receive_until_silence("*IDN?").decode("latin-1")
        match = _IDENTITY.search(reply) or (re.search(r"[!-~][ -~]*", reply) if self._any_identity else None)
        if not match:
            raise self._error(f"{reply[:80]!r} is not a Korad KA3005P or one of its kind", IDENTITY_ADVICE)
        return match[0].strip()

    def _number(self, query: str) -> float:
        with self._exchange():
            self._send(query)
            reply = self._receive(query, 5)  # some firmware adds a sixth byte, which may be a digit
            if not re.fullmatch(rb"\d+\.\d+", reply):
                raise self._error(f"{query} was answered with {reply!r}")
            return float(reply)

    def _status(self) -> int:
        with self._exchange():
            self._send("STATUS?")
            return self._receive("STATUS?", 1)[0]

    def _program(self, header: str, text: str) -> float:
        with self._exchange():
            self._send(f"{header}:{text}")
        if (found := self._number(f"{header}?")) != float(text):
            raise self._error(f"{header} reads {found:g}, not {text}")
        return found

    def check(self, voltage_v: float, current_a: float) -> None:
        if not (0 <= voltage_v * self._sign <= self._most_v and 0 <= current_a <= self._most_a):
            raise UnsupportedError(
                f"{self._name}: {voltage_v:g} V at {current_a:g} A is outside the supply's 0 to "
                f"{self._most_v * self._sign:g} V and {self._most_a:g} A. Check reversed_leads."
            )

    def set_current_limit(self, current_a: float) -> None:
        self.check(0, current_a)
        self._state["current_limit_a"] = self._program("ISET1", f"{abs(current_a):05.3f}")

    def set_voltage(self, voltage_v: float) -> None:
        self.check(voltage_v, 0)
        self._state["voltage_v"] = self._program("VSET1", f"{abs(voltage_v):05.2f}") * self._sign + 0.0

    def set_output(self, on: bool) -> None:
        try:
            self._switch(on)
        except InstrumentError:
            if on:
                raise
            self._switch(False)  # safe to repeat

    def _switch(self, on: bool) -> None:
        with self._exchange():
            self._send(f"OUT{on:d}")
        if self.is_on() != on:
            raise self._error(f"the output did not switch {'on' if on else 'off'}")
        self._switched_on = on

    def is_on(self) -> bool:
        self._state["on"] = on = bool(self._status() & _OUTPUT_ON)
        return on

    def measure_voltage_v(self) -> float:
        return self._number("VOUT1?") * self._sign + 0.0

    def measure_current_a(self) -> float:
        return self._number("IOUT1?")

    def is_limiting(self) -> bool:
        status = self._status()
        # A trip shows only as an output that has gone off by itself.
        return not status & _CONSTANT_VOLTAGE if status & _OUTPUT_ON else self._switched_on
