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
from drivers.scpi import hislip

_LONGEST_LINE = 1 << 16
_READ_PIECE = 1 << 18  # a long reply must bring this much within each timeout
_USB_PIECE = 20 * 1024  # PyVISA's own default, which is under what devices send in one transfer
_WRITE_PIECE = 4096  # what PyVISA-py hands to the socket at a time
_VENDOR_PIECE = 1 << 18  # a vendor's library allows one timeout for each write, however long


def is_timeout(error: BaseException) -> bool:
    return isinstance(error, TimeoutError) or getattr(error, "abbreviation", "") == "VI_ERROR_TMO"


class Link:
    """Raises whatever the VISA library does; after any exception it is fit only for ``close``."""

    def __init__(self, address: str, library: str, timeout_s: float, baud_rate: int | None = None) -> None:
        import pyvisa

        self._timeout_s = timeout_s
        self._surplus = bytearray()  # the end of a reply, which came before it was asked for
        if "hislip" in address.lower():
            hislip.silence()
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
            self.is_stream = raw or self.is_serial
            usb = self._resource.interface_type == pyvisa.constants.InterfaceType.usb
            self._piece = _USB_PIECE if usb else _READ_PIECE
            self._adopt_socket()
            if self.is_serial:  # an E3631A insists on two, and the rest take the second for a pause
                self._resource.stop_bits = pyvisa.constants.StopBits.two
                if baud_rate:
                    self._resource.baud_rate = baud_rate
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
        if hasattr(interface, "device_clear_complete"):
            hislip.allow_overlap(interface)

    def _clear_device(self) -> None:
        """Abort whatever an earlier connection left blocking. On a raw socket this could hang for ever."""
        from pyvisa import VisaIOError, constants

        try:
            self._resource.clear()
        except VisaIOError as error:
            if error.error_code != constants.StatusCode.error_nonsupported_operation:
                raise

    def write(self, message: bytes, progress: Callable[[int], None]) -> None:
        report = self._pacer(progress)
        if self._socket is None:
            # PyVISA-py ends the message with every write, and times each of its own pieces.
            whole = self._session is not None or len(message) <= _VENDOR_PIECE
            self._resource.write_raw(message if whole else self._write_all_but_the_end(message, report))
            return
        for start in range(0, len(message), _WRITE_PIECE):
            if not select.select([], [self._socket], [], self._timeout_s)[1]:
                raise TimeoutError(f"it stopped reading after {start} bytes")
            self._resource.write_raw(message[start : start + _WRITE_PIECE])
            report(start)

    def _write_all_but_the_end(self, message: bytes, report: Callable[[int], None]) -> bytes:
        *starts, last = range(0, len(message), _VENDOR_PIECE)
        ends, self._resource.send_end = self._resource.send_end, False
        for start in starts:
            self._resource.write_raw(message[start : start + _VENDOR_PIECE])
            report(start)
        self._resource.send_end = ends
        return message[last:]

    def shorten_timeout(self, timeout_s: float) -> None:
        self._timeout_s = min(self._timeout_s, timeout_s)
        self._resource.timeout = _milliseconds(self._timeout_s)

    def line_within(self, wait_s: float) -> bytes | None:
        """None if there is silence, after which the link can still be used."""
        try:
            return self.read_line(wait_s - self._timeout_s)
        except Exception as error:
            if not is_timeout(error):
                raise
        self._resource.timeout = _milliseconds(self._timeout_s)
        return None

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
            data += (piece := self._read_binary(size := min(count - len(data), self._piece)))
            if len(piece) < size:
                raise EOFError(f"the reply ends {count - len(data)} bytes early")
            report(len(data))
        return data

    def read_to_end(self, count: int, progress: Callable[[int], None], *, terminated: bool) -> bytearray:
        """The last ``count`` bytes of a reply, which a newline follows if ``terminated``, and else may."""
        if self.is_stream:  # a newline that may not come is left for the next read to skip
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
        if not self._surplus:
            self._await_reply(self._timeout_s)
            self._resource.read_termination = None  # newlines in the data would cut the read short
            # If a USB device sends less than was asked, PyVISA-py reads on to the end of the message.
            self._surplus += self._resource.read_bytes(count, count, break_on_termchar=not self.is_stream)
            self._resource.read_termination = "\n"
        data = bytes(self._surplus[:count])
        del self._surplus[:count]
        return data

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
