"""A serial line to an instrument that ends its commands with a pause instead of a terminator."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, ClassVar

from drivers.context import Context
from drivers.forks import keep_private
from drivers.roles import InstrumentError, ReadBack
from drivers.settings import InstrumentSettings


class SerialInstrument(ABC):
    """As with SCPI, an exchange that is cut short closes the port, and the next one starts by identifying."""

    BAUD: ClassVar[int]

    def __init__(
        self, settings: InstrumentSettings, context: Context, name: str, pause_s: float, terminator: str
    ) -> None:
        self._address, self._timeout_s = settings.address, settings.timeout_s
        self._context, self._name, self._pause_s, self._terminator = context, name, pause_s, terminator
        self._state: ReadBack = {}
        self._port: Any = None
        self._identity, self._quiet_from_s, self._closed = "", 0.0, False
        if not settings.address.strip():
            raise InstrumentError(f"{name}: no address. Fill it in in the bench file, or run with --mock.")
        if settings.address in context.shared:
            raise self._error("another instrument has this address", "Check the bench file.")
        with self._exchange():
            context.shared[settings.address] = self

    @abstractmethod
    def _identify(self) -> str:
        """Ask, and raise unless it is the right kind of instrument."""

    def identity(self) -> str:
        return self._identity

    def read_back(self) -> ReadBack:
        return dict(self._state)

    def close(self) -> None:
        if not self._closed:
            self._closed = True
            self._context.shared.pop(self._address, None)
            self._drop()

    def _error(self, what: str, advice: str = "Check its power, its cable and pause_s.") -> InstrumentError:
        return InstrumentError(f"{self._name} at {self._address}: {what}. {advice}")

    def _drop(self) -> None:
        port, self._port = self._port, None
        if port is not None:
            with suppress(OSError):
                port.close()

    @contextmanager
    def _exchange(self) -> Iterator[None]:
        if self._closed:
            raise self._error("the driver has been closed", "Open it again.")
        try:
            if self._port is None:
                self._connect()
            yield
        except BaseException as error:
            self._drop()
            # pyserial lets termios.error through, which is not an OSError.
            if not isinstance(error, Exception) or isinstance(error, InstrumentError):
                raise
            self._note(f"! {error}")
            advice = "Check the address, its cable, and that no other program has the port."
            raise self._error(f"the port failed: {error}", advice) from error

    def _connect(self) -> None:
        import serial

        self._port = serial.serial_for_url(
            self._address, self.BAUD, timeout=self._timeout_s, write_timeout=self._timeout_s
        )
        if bridge := getattr(self._port, "_socket", None):  # a port server takes one client
            keep_private(bridge)
        self._quiet_from_s = time.monotonic()  # another program may just have sent something
        identity = self._identify()
        if self._identity not in ("", identity):
            raise self._error(f"it was {self._identity!r} and is now {identity!r}", "Check the cables.")
        self._identity = identity

    def _send(self, command: str) -> None:
        time.sleep(max(self._quiet_from_s + self._pause_s - time.monotonic(), 0))
        self._port.reset_input_buffer()  # stray bytes belong to an earlier command
        self._note(f"> {command}")
        message = (command + self._terminator).encode("ascii")
        self._port.write(message)
        # The pause starts when the last bit has left. flush() would wait for that without a bound.
        self._quiet_from_s = time.monotonic() + 10 * len(message) / self.BAUD

    def _receive(self, command: str, count: int) -> bytes:
        reply = bytes(self._port.read(count))
        self._heard(command, reply, len(reply) == count)
        return reply

    def _receive_until_silence(self, command: str, required: bool = True) -> bytes:
        reply, deadline_s = bytes(self._port.read(1)), time.monotonic() + self._timeout_s + self._pause_s
        while reply and time.monotonic() < deadline_s:
            time.sleep(self._pause_s)
            if not self._port.in_waiting:
                break
            while (waiting := self._port.in_waiting) and time.monotonic() < deadline_s:
                reply += self._port.read(waiting)
        self._heard(command, reply, bool(reply) or not required)
        return reply

    def _heard(self, command: str, reply: bytes, complete: bool) -> None:
        if reply:
            self._note(f"< {repr(reply)[2:-1]}")
        if not complete:
            raise self._error(f"{command} timed out after {self._timeout_s:g} s")

    def _note(self, text: str) -> None:
        self._context.transcript.add(self._name, text)
