"""Loopback sockets and pseudo-terminals that carry an emulator's messages, one thread an instrument."""

import os
import select
import socket
import sys
import tempfile
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from drivers.emulators.base import Emulator

Handler = Callable[[Emulator, bytes], bytes | None]  # the reply, or None to cut the connection

_SERIAL_POLL_S = 0.01  # how closely the arrival of a command is timed
_SEND_TIMEOUT_S = 5.0


class Server(ABC):
    address: str

    def __init__(self, emulator: Emulator, handle: Handler) -> None:
        self.emulator, self._handle = emulator, handle
        self._wake, self._woken = socket.socketpair()
        self._empty_s = time.monotonic()
        self._thread = threading.Thread(target=self._serve, name=f"emulated {emulator.name}", daemon=True)
        self._thread.start()

    @abstractmethod
    def _serve(self) -> None:
        """Until ``_woken`` is readable; then release everything."""

    def close(self) -> None:
        self._wake.send(b"x")
        self._thread.join()
        self.emulator.settle()
        self._wake.close()
        self._woken.close()

    def _wait(self, sources: list[int]) -> list[int] | None:
        """Those that have something to read, or None when it is time to stop."""
        before_s = time.monotonic()
        timeout_s = _SERIAL_POLL_S if self.emulator.SERIAL else None
        ready = select.select([self._woken.fileno(), *sources], [], [], timeout_s)[0]
        if not ready:
            self._empty_s = before_s
        return None if self._woken.fileno() in ready else ready

    def _answer(self, buffer: bytearray, send: Callable[[bytes], object]) -> bool:
        """Deal with each whole message; false if the connection is to be cut."""
        self.emulator.arrived(self._empty_s, time.monotonic())
        while (message := self.emulator.take(buffer)) is not None:
            if (reply := self._handle(self.emulator, message)) is None:
                return False
            if reply:
                send(reply)
        return True


class SocketServer(Server):
    """Takes several clients at once, unless the instrument is old: then the next waits for the last to leave."""

    def __init__(self, emulator: Emulator, handle: Handler) -> None:
        self._listener = socket.create_server(("127.0.0.1", 0))
        port = self._listener.getsockname()[1]
        self.address = (
            f"socket://127.0.0.1:{port}" if emulator.SERIAL else f"TCPIP::127.0.0.1::{port}::SOCKET"
        )
        super().__init__(emulator, handle)

    def _serve(self) -> None:
        clients: dict[socket.socket, bytearray] = {}
        while True:
            listeners = [] if clients and self.emulator.old else [self._listener]
            if (ready := self._wait([each.fileno() for each in (*listeners, *clients)])) is None:
                break
            for client in [each for each in clients if each.fileno() in ready]:  # oldest first
                if not self._read(client, clients[client]):
                    del clients[client]
                    client.close()
            if self._listener.fileno() in ready:
                with suppress(OSError):
                    client = self._listener.accept()[0]
                    clients[client] = bytearray()
                    client.settimeout(_SEND_TIMEOUT_S)
                    client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for each in (self._listener, *clients):
            each.close()

    def _read(self, client: socket.socket, buffer: bytearray) -> bool:
        def send(reply: bytes) -> None:
            rest = memoryview(reply)
            while rest:  # sendall's timeout would cover the whole of a long record
                rest = rest[client.send(rest) :]

        try:
            data = client.recv(1 << 20)
            buffer += data
            return bool(data) and self._answer(buffer, send)
        except OSError:
            return False


class TerminalServer(Server):
    """The address is a link to a pseudo-terminal, so that a cut can replace it as replugging USB does."""

    def __init__(self, emulator: Emulator, handle: Handler) -> None:
        self._folder = tempfile.TemporaryDirectory(prefix="frfdm-")
        self.address = str(Path(self._folder.name, "tty"))
        self._ends = self._plug()
        super().__init__(emulator, handle)

    def _plug(self) -> tuple[int, int]:
        if sys.platform == "win32":
            raise OSError("Windows has no pseudo-terminals")
        import tty

        ours, theirs = os.openpty()  # theirs stays open too, so that clients can come and go
        tty.setraw(theirs)
        os.set_blocking(ours, False)
        link = Path(f"{self.address}.new")
        link.symlink_to(os.ttyname(theirs))
        link.replace(self.address)
        return ours, theirs

    def _serve(self) -> None:
        buffer = bytearray()
        while (ready := self._wait([self._ends[0]])) is not None:
            with suppress(BlockingIOError):  # what nobody reads is lost, as on a wire
                if ready:
                    buffer += os.read(self._ends[0], 4096)
                    if not self._answer(buffer, lambda reply: os.write(self._ends[0], reply)):
                        buffer.clear()
                        old, self._ends = self._ends, self._plug()
                        for end in old:
                            os.close(end)
        for end in self._ends:
            os.close(end)
        self._folder.cleanup()


def serve(emulator: Emulator, handle: Handler) -> Server:
    use_terminal = emulator.SERIAL and sys.platform != "win32"
    return TerminalServer(emulator, handle) if use_terminal else SocketServer(emulator, handle)
