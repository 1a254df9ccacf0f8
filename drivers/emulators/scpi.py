"""An SCPI instrument: a table of commands, an error queue, and operations that run in the background."""

import inspect
import threading
from collections.abc import Callable
from typing import Any, ClassVar

from drivers.emulators import grammar
from drivers.emulators.base import Emulator
from drivers.emulators.grammar import ScpiError, Unit
from drivers.simulation.world import World

Reply = str | bytes | float | None  # bytes go out as a block

_QUEUE_LENGTH = 30
_POLL_PATIENCE_S = 0.01


class ScpiEmulator(Emulator):
    OVERRIDES: ClassVar[dict[str, Any]] = {"visa_library": "@py"}
    PLUS = "+"  # Keysight signs its numbers
    POLLS: ClassVar[tuple[str, ...]] = ("*OPC", "*ESR?")  # answered while an operation runs
    # Sequential commands, and the seconds for which each holds back all that follows it.
    SLOW: ClassVar[dict[str, float]] = {}
    DEFERS = False  # a setting takes effect at the end of its message, as R&S allow themselves
    identity: str

    def __init__(self, world: World, settings: Any, name: str) -> None:
        super().__init__(world, settings, name)
        self.state: dict[str, Any] = {}
        self.errors: list[tuple[int, str]] = []
        self.events = 0
        self._table: dict[str, Callable[..., Reply]] = {}
        self._fitting: set[tuple[Callable[..., Reply], int]] = set()  # handlers, and counts of arguments
        self._operation: threading.Thread | None = None
        self._completion_wanted = self._polled = False
        self.queue(ScpiError(-113, "Undefined header"))  # the last user's
        self.on("*IDN?", lambda: self.identity)
        self.on("*CLS", self._clear_status)
        self.on("*STB?", lambda: 4 * bool(self.errors))
        self.on("*OPC", self._want_completion)
        self.on("*OPC?", lambda: "1")
        self.on("*ESR?", self.read_events)
        self.on("SYSTem:ERRor[:NEXT]?", self.next_error)

    def on(self, pattern: str, handler: Callable[..., Reply]) -> None:
        self._table[pattern] = handler

    def off(self, pattern: str) -> None:
        del self._table[pattern]

    def lack(self, *patterns: str) -> None:
        """Know neither these commands nor their queries."""
        for pattern in patterns:
            self._table.pop(pattern, None)
            self._table.pop(f"{pattern}?", None)

    def setting(self, pattern: str, key: str, value: Any, convert: Callable[[str], Any]) -> None:
        def store(text: str) -> None:
            self.state[key] = convert(text)
            self.changed(key)

        self.state[key] = value
        self.on(pattern, store)
        self.on(f"{pattern}?", lambda: self.state[key])

    def switch(self, pattern: str, key: str, value: bool) -> None:
        self.setting(pattern, key, value, grammar.to_switch)

    def choice(self, pattern: str, key: str, value: str, words: str) -> None:
        def convert(text: str) -> str:
            for word in words.split("|"):
                if grammar.is_form_of(text, word):
                    return grammar.short_form(word)
            raise ScpiError(-224, "Illegal parameter value")

        self.setting(pattern, key, value, convert)

    def number(
        self,
        pattern: str,
        key: str,
        value: float,
        limits: tuple[float, float],
        coerce: Callable[[float], float] = float,
        shift: Callable[[], float] = lambda: 0,
    ) -> None:
        """``coerce`` rounds what is stored; the commands see it plus ``shift``, as with a display offset."""

        def convert(text: str) -> float:
            return coerce(self.within(grammar.to_number(text) - shift(), limits))

        def query(end: str = "") -> float:
            return (limits[self.end_of_range(end)] if end else float(self.state[key])) + shift()

        self.setting(pattern, key, value, convert)
        self.on(f"{pattern}?", query)

    def within(self, value: float, limits: tuple[float, float]) -> float:
        if not limits[0] - 1e-9 <= value <= limits[1] + 1e-9:
            raise ScpiError(-222, "Data out of range")
        return value

    @staticmethod
    def end_of_range(word: str) -> int:
        if not (grammar.is_form_of(word, "MINimum") or grammar.is_form_of(word, "MAXimum")):
            raise ScpiError(-224, "Illegal parameter value")
        return int(word.upper().startswith("MAX"))

    def changed(self, key: str) -> None:
        """A setting has just been stored."""

    def queue(self, error: ScpiError) -> None:
        self.events |= {1: 0x20, 2: 0x10, 4: 0x04}.get(-error.number // 100, 0x08)
        if len(self.errors) < _QUEUE_LENGTH:
            self.errors.append((error.number, error.text))
        else:
            self.errors[-1] = (-350, "Queue overflow")

    def next_error(self) -> str:
        number, text = self.errors.pop(0) if self.errors else (0, "No error")
        return f'{self.PLUS if number >= 0 else ""}{number},"{text}"'

    def _clear_status(self) -> None:
        self.errors.clear()
        self.events, self._completion_wanted, self._polled = 0, False, False

    def _want_completion(self) -> None:
        self._completion_wanted = True

    def read_events(self) -> int:
        if self._completion_wanted and self.is_finished():
            self.events, self._completion_wanted = self.events | 1, False
        events, self.events = self.events, 0
        return events

    def start(self, operation: Callable[[], None]) -> None:
        """Simulating can take longer than a driver's timeout, so polls are answered meanwhile."""
        self.settle()
        self._operation = threading.Thread(target=self._guarded, args=(operation,), daemon=True)
        self._operation.start()

    def is_finished(self) -> bool:
        if self._operation:
            self._operation.join(_POLL_PATIENCE_S)
        self._polled = self._operation is not None and self._operation.is_alive()
        return not self._polled

    def settle(self) -> None:
        if self._operation:
            self._operation.join()

    def _is_poll(self, unit: Unit) -> bool:
        return any(grammar.matches(pattern, unit.header) for pattern in self.POLLS)

    def is_repeated_poll(self, message: bytes) -> bool:
        return self._polled and all(map(self._is_poll, grammar.parse(message)))

    def take(self, buffer: bytearray) -> bytes | None:
        if not (found := grammar.scan(buffer)):
            return None
        message = bytes(buffer[: found[1]])
        del buffer[: found[1]]
        return message

    def describe(self, message: bytes) -> str:
        units = (grammar.scan(message) or ([], 0))[0]
        return ";".join(
            ",".join(part if isinstance(part, str) else f"<{len(part)} bytes>" for part in unit)
            for unit in units
        )

    def reject(self, message: bytes) -> bytes:
        self.queue(ScpiError(-200, "Execution error"))
        return b""

    def execute(self, message: bytes) -> bytes:
        replies, units = [], grammar.parse(message)
        if self.DEFERS:
            settings = {f"{unit.header}?" for unit in units if not unit.header.startswith("*")}
            units.sort(key=lambda unit: unit.header not in settings)
        for unit in units:
            if not self._is_poll(unit):
                self.settle()
            self._take_time(unit)
            if (reply := self._guarded(self._dispatch, unit)) is not None:
                replies.append(self.encode(unit, reply))
        return b";".join(replies) + b"\n" if replies else b""

    def _take_time(self, unit: Unit) -> None:
        """On a real clock only an old instrument does, since every wait would cost its time."""
        if self.old or self.world.clock.virtual:
            for pattern, duration_s in self.SLOW.items():
                if grammar.matches(pattern, unit.header):
                    self.world.clock.spend(duration_s)

    def _guarded(self, action: Callable[..., Reply], *arguments: Any) -> Reply:
        try:
            return action(*arguments)
        except ScpiError as error:
            self.queue(error)
        except Exception as error:  # a fault of the simulation has to reach the user too
            self.queue(ScpiError(-310, f"System error; {ascii(error).replace(chr(34), chr(39))}"))
        return None

    def _dispatch(self, unit: Unit) -> Reply:
        for pattern, handler in self._table.items():
            if grammar.matches(pattern, unit.header):
                self._require_fitting(handler, unit)
                return handler(*unit.arguments)
        raise ScpiError(-113, "Undefined header")

    def _require_fitting(self, handler: Callable[..., Reply], unit: Unit) -> None:
        if (call := (handler, len(unit.arguments))) not in self._fitting:  # a signature is slow to read
            try:
                inspect.signature(handler).bind(*unit.arguments)
            except TypeError:
                raise ScpiError(-108, "Parameter not allowed, or missing") from None
            self._fitting.add(call)

    def encode(self, unit: Unit, reply: str | bytes | float) -> bytes:
        if isinstance(reply, bytes):
            return b"#%d%d%b" % (len(str(len(reply))), len(reply), reply)
        if isinstance(reply, bool):
            return b"%d" % reply
        if isinstance(reply, int):
            return f"{reply:{self.PLUS}d}".encode()
        if isinstance(reply, float):
            return f"{reply:{self.PLUS}.12E}".encode()
        return reply.encode("latin-1")
