"""Emulators for the ``scpi`` drivers. Each obeys the bench file's own commands, so it cannot show them to be right."""

import re
from collections.abc import Callable
from typing import Any, ClassVar

from drivers.emulators.base import Emulator
from drivers.emulators.outputs import Output
from drivers.simulation.world import World

_MEASURING_S = 0.04


class _Described(Emulator):
    OVERRIDES: ClassVar[dict[str, Any]] = {"visa_library": "@py", "pause_s": 0.0}

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self.errors = ['-113,"Undefined header"']  # the last user's
        self._table: dict[str, Callable[..., object]] = {}
        self.identity = f"Emulated,{settings.identity},0,0"
        self.on(settings, "*IDN?", lambda: self.identity)
        self.on(settings, "*OPC?", lambda: 1)
        self._learn(settings, name)

    def on(self, settings: Any, text: str | None, handler: Callable[..., object]) -> None:
        """The handler gets the command's value, if it has one."""
        if text:
            pattern = re.escape(settings.spell(text, "\0")).replace("\0", r"([-+\d.e]+)")
            self._table.setdefault(pattern, handler)

    def _learn(self, settings: Any, name: str) -> None:
        self.on(settings, settings.get_error, lambda: self.errors.pop(0) if self.errors else '0,"No error"')
        for text in settings.setup:
            self.on(settings, text, lambda: None)

    def take(self, buffer: bytearray) -> bytes | None:
        message = bytes(buffer[: buffer.find(b"\n") + 1])
        del buffer[: len(message)]
        return message or None

    def reject(self, message: bytes) -> bytes:
        self.errors.append('-113,"Undefined header"')
        return b""

    def execute(self, message: bytes) -> bytes:
        text = self.describe(message)
        for pattern, handler in self._table.items():
            if match := re.fullmatch(pattern, text):
                reply = handler(*map(float, match.groups()))
                return f"{reply}\n".encode() if "?" in text else b""
        return self.reject(message)


class AnySupply(_Described):
    def __init__(self, world: World, settings: Any, name: str) -> None:
        self.outputs: list[Output] = []
        super().__init__(world, settings, name)

    def share(self, name: str, settings: Any) -> bool:
        if settings.channel == self._channel:
            return False
        self._learn(settings, name)
        if settings.identity not in self.identity:
            self.identity += f" {settings.identity}"
        return True

    def _learn(self, settings: Any, name: str) -> None:
        self._channel: int = settings.channel
        self.outputs.append(output := Output.as_left(self.world, settings.max_v, settings.max_a))
        output.wire(name, settings.reversed_leads)

        def switch(on: bool) -> None:
            output.on = on and not output.tripped
            output.apply()

        def measure(quantity: str) -> str:
            if self.world.clock.virtual:
                self.world.clock.spend(_MEASURING_S)
            return f"{getattr(output, quantity):.6f}"

        self.on(settings, settings.set_voltage, output.program)
        self.on(settings, settings.get_voltage, lambda: output.voltage_v)
        self.on(settings, settings.set_current_limit, lambda limit_a: setattr(output, "limit_a", limit_a))
        self.on(settings, settings.get_current_limit, lambda: output.limit_a)
        self.on(settings, settings.output_on, lambda: switch(True))
        self.on(settings, settings.output_off, lambda: switch(False))
        self.on(settings, settings.get_output, lambda: int(output.on))
        self.on(settings, settings.measure_voltage, lambda: measure("measured_v"))
        self.on(settings, settings.measure_current, lambda: measure("measured_a"))
        super()._learn(settings, name)


class AnyAttenuator(_Described):
    def _learn(self, settings: Any, name: str) -> None:
        self.on(settings, settings.set_attenuation, self.world.set_attenuation)
        self.on(settings, settings.get_attenuation, lambda: self.world.attenuation_db)
        super()._learn(settings, name)


class AnyMeter(_Described):
    OVERRIDES: ClassVar[dict[str, Any]] = _Described.OVERRIDES | {"zero_s": 0.0}

    def _learn(self, settings: Any, name: str) -> None:
        self.frequency_hz = 50e6

        def read() -> float:
            level_dbm = self.world.meter_dbm()
            return round(level_dbm, 3) if settings.unit == "dBm" else 10 ** (level_dbm / 10 - 3)

        self.on(settings, settings.read_power, read)
        self.on(settings, settings.set_frequency, lambda hz: setattr(self, "frequency_hz", hz))
        self.on(settings, settings.get_frequency, lambda: self.frequency_hz)
        self.on(settings, settings.zero, lambda: None)
        super()._learn(settings, name)
