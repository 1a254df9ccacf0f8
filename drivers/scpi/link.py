"""Bytes to and from one VISA resource, with every wait bounded."""

import select
import socket
import struct
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from drivers.forks import keep_private

_LONGEST_LINE = 1 << 16
_READ_PIECE = 1 << 18  # a long reply must bring this much within each timeout
_WRITE_PIECE = 4096  # what PyVISA-py hands to the socket at a time


class Link:
    """Raises whatever the VISA library does; after any exception it is fit only for ``close``."""

    def __init__(self, address: str, library: str, timeout_s: float) -> None:
        import pyvisa

        self._timeout_s = timeout_s
        # The manager is one for the whole process, so it is never closed here.
        manager = pyvisa.ResourceManager(library)
        resource: Any = manager.open_resource(address, open_timeout=_milliseconds(timeout_s))
        self._resource = resource
        self._socket: socket.socket | None = None
        try:
            self._resource.timeout = _milliseconds(timeout_s)
            self._resource.read_termination = "\n"
            raw = self._resource.resource_class == "SOCKET"
            self.is_serial = self._resource.interface_type == pyvisa.constants.InterfaceType.asrl
            self._is_stream = raw or self.is_serial
            self._adopt_socket()
            if self.is_serial:  # an E3631A insists on two, and the rest take the second for a pause
                self._resource.stop_bits = pyvisa.constants.StopBits.two
            elif not raw:
                self._clear_device()
        except BaseException:
            self.close()
            raise

    def _adopt_socket(self) -> None:
        """PyVISA-py can neither set TCP_NODELAY nor time a write out, so both are done on its socket."""
        self._session = getattr(self._resource.visalib, "sessions", {}).get(self._resource.session)
        if isinstance(interface := getattr(self._session, "interface", None), socket.socket):
            self._socket = interface
            keep_private(interface)
            interface.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        elif isinstance(channel := getattr(interface, "sock", None), socket.socket):  # VXI-11
            channel.settimeout(self._timeout_s)
            keep_private(channel)
        for name in ("_sync", "_async"):  # HiSLIP
            if isinstance(channel := getattr(interface, name, None), socket.socket):
                keep_private(channel)

    def _clear_device(self) -> None:
        """Abort whatever an earlier connection left blocking. On a raw socket this could hang for ever."""
        from pyvisa import VisaIOError, constants

        try:
            self._resource.clear()
        except VisaIOError as error:
            if error.error_code != constants.StatusCode.error_nonsupported_operation:
                raise

    def write(self, message: bytes, progress: Callable[[int], None]) -> None:
        if self._socket is None:
            self._resource.write_raw(message)
            return
        report = self._pacer(progress)
        for start in range(0, len(message), _WRITE_PIECE):
            if not select.select([], [self._socket], [], self._timeout_s)[1]:
                raise TimeoutError(f"it stopped reading after {start} bytes")
            self._resource.write_raw(message[start : start + _WRITE_PIECE])
            report(start)

    def read_line(self, extra_s: float = 0.0) -> bytes:
        self._await_reply(self._timeout_s + extra_s)
        if extra_s:
            self._resource.timeout = _milliseconds(self._timeout_s + extra_s)
        line = bytes(self._resource.read_bytes(_LONGEST_LINE, break_on_termchar=True))
        if extra_s:
            self._resource.timeout = _milliseconds(self._timeout_s)
        return line

    def _await_reply(self, timeout_s: float) -> None:
        """On a closed socket PyVISA-py spins until its timeout, which would hold up a shutdown."""
        if self._socket is None or getattr(self._session, "_pending_buffer", True):
            return
        if not select.select([self._socket], [], [], timeout_s)[0]:
            raise TimeoutError
        if not self._socket.recv(1, socket.MSG_PEEK):
            raise ConnectionError("it closed the connection")

    def read_exactly(self, count: int, progress: Callable[[int], None] = lambda done: None) -> bytearray:
        data, report = bytearray(), self._pacer(progress)
        while len(data) < count:
            data += (piece := self._read_binary(size := min(count - len(data), _READ_PIECE)))
            if len(piece) < size:
                raise EOFError(f"the reply ends {count - len(data)} bytes early")
            report(len(data))
        return data

    def read_to_end(self, count: int, progress: Callable[[int], None], *, terminated: bool) -> bytearray:
        """The last ``count`` bytes of a reply, which a newline follows if ``terminated``, and else may."""
        if self._is_stream:  # a newline that may not come is left for the next read to skip
            data = self.read_exactly(count, progress)
            rest = self.read_line() if terminated else b""
        else:  # an unread byte would make the next command an error, so ask for more than there is
            data = self.read_exactly(max(count - 1, 0), progress)
            last = self._read_binary(8)
            if len(data) + len(last) < count:
                raise EOFError("the reply ends early")
            missing = count - len(data)
            data, rest = data + last[:missing], last[missing:]
        if rest not in (b"", b"\n", b"\r\n"):
            raise EOFError(f"the reply goes on after the {count} bytes that were expected")
        return data

    def _read_binary(self, count: int) -> bytes:
        """Fewer only where the link marks the end of a message. Reading on past it would spin for ever."""
        self._await_reply(self._timeout_s)
        self._resource.read_termination = None  # newlines in the data would cut the read short
        data = self._resource.read_bytes(count, count, break_on_termchar=not self._is_stream)
        self._resource.read_termination = "\n"
        return bytes(data)

    def _pacer(self, progress: Callable[[int], None]) -> Callable[[int], None]:
        """Pass progress on once a second, so that a long transfer does not look like a hang."""
        last_s = time.monotonic()

        def report(done: int) -> None:
            nonlocal last_s
            if time.monotonic() - last_s > 1:
                last_s = time.monotonic()
                progress(done)

        return report

    def close(self, *, abort: bool = False) -> None:
        """With ``abort``, unsent bytes are thrown away: a delayed RF-on must not follow the RF-off."""
        if abort and self._socket is not None:
            linger = struct.pack("HH" if sys.platform == "win32" else "ii", 1, 0)
            with suppress(OSError):
                self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, linger)
        with suppress(Exception):  # a dead link fails to close in many ways, none of which matters
            self._resource.close()


def _milliseconds(seconds: float) -> int:
    return max(round(seconds * 1000), 1)
