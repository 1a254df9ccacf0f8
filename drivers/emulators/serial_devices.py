"""Emulated instruments whose commands have no terminator."""

import math
import re
from typing import Any

from drivers.emulators.base import Emulator
from drivers.emulators.outputs import Output
from drivers.simulation.world import World

_KORAD_COMMAND = re.compile(
    rb"(VSET1:\d\d\.\d\d|ISET1:\d\.\d{3}|O(UT|CP|VP)[01]|[*A-Z1]+\?|.+)\n?", re.DOTALL
)


class Ka3005p(Emulator):
    """Firmware 2.0, with its stray sixth byte. It ignores what it dislikes, and what comes too soon."""

    SERIAL = True
    identity = "KORADKA3005PV2.0"

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self.gap_s = 0.05
        if self.old:
            self.identity = "TENMA72-2540V2.0"
        self.output = Output.as_left(world, 31, 5.1)
        self.output.wire(name, settings.reversed_leads)
        self._identified = False
        self._earliest_s = self._latest_s = 0.0
        self._last_s = -math.inf

    def arrived(self, earliest_s: float, latest_s: float) -> None:
        self._earliest_s, self._latest_s = earliest_s, latest_s

    def take(self, buffer: bytearray) -> bytes | None:
        if not (match := _KORAD_COMMAND.match(bytes(buffer))):
            return None
        del buffer[: match.end()]
        return match[1]

    def reject(self, message: bytes) -> bytes:
        return b""

    def execute(self, message: bytes) -> bytes:
        # Only what was certainly too soon, so that a busy computer does not lose commands.
        if self._latest_s - self._last_s < self.gap_s:
            return b""
        self._last_s = self._earliest_s
        if self.world.clock.virtual:
            self.world.clock.spend(self.gap_s)
        output, command = self.output, message.decode("latin-1")
        if command.endswith("?"):
            return self._answer(command).encode("latin-1")
        if re.fullmatch(r"VSET1:\d\d\.\d\d", command) and float(command[6:]) <= output.end_v:
            output.voltage_v = float(command[6:])
        elif re.fullmatch(r"ISET1:\d\.\d{3}", command) and float(command[6:]) <= output.most_a:
            output.limit_a = float(command[6:])
        elif command in ("OUT0", "OUT1"):
            output.on = command == "OUT1"
        output.apply()
        return b""

    def _answer(self, query: str) -> str:
        output = self.output
        match query:
            case "*IDN?":
                self._identified = True
                return self.identity
            case "VSET1?":
                return f"{output.voltage_v:05.2f}"
            case "ISET1?":
                return f"{output.limit_a:05.3f}" + (self.identity[5] if self._identified else "")
            case "VOUT1?":
                return f"{output.measured_v:05.2f}"
            case "IOUT1?":
                return f"{output.measured_a:05.3f}"
            case "STATUS?":
                return chr(0x10 | 0x40 * output.on | (not output.is_limiting))
        return ""


class StepAttenuator(Emulator):
    """An Adaura with the declared range and step. It starts at 0 dB."""

    SERIAL = True

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self.max_db, self.step_db, self._wired = settings.max_db, settings.step_db, settings.channel
        self.channels_db = dict.fromkeys(range(1, max(4, self._wired) + 1), 0.0)

    def take(self, buffer: bytearray) -> bytes | None:
        message = bytes(buffer).strip()
        buffer.clear()
        return message or None

    def reject(self, message: bytes) -> bytes:
        return message + b"\r\nInvalid command\r\n"

    def execute(self, message: bytes) -> bytes:
        command = message.decode("latin-1").lower()
        setting = re.fullmatch(r"set (\d) (\d+\.?\d*)", command)
        if command == "info":
            lines = [
                "Model: AD-USB4AR36G95",
                "SN: R00000",
                "FW Ver: 1.13 emulated",
                "Default Attenuations: 0 0 0 0",
            ]
        elif command == "status":
            digits = 1 if self.old else 2
            lines = [f"Channel {channel}: {value:.{digits}f}" for channel, value in self.channels_db.items()]
        elif setting and int(setting[1]) in self.channels_db and float(setting[2]) <= self.max_db:
            value = math.floor(float(setting[2]) / self.step_db + 1e-6) * self.step_db
            self.channels_db[int(setting[1])] = value
            self.world.set_attenuation(self.channels_db[self._wired])
            lines = [f"Channel {setting[1]} successfully set to {value:.2f}"]
        else:
            return self.reject(message)
        return "".join(f"{line}\r\n" for line in (command, *lines)).encode()
