"""A loopback proxy in front of one emulator. It shares no code with the drivers, and can spoil the link."""

import contextlib
import re
import select
import socket
import threading
import time

_BLOCK = re.compile(rb"#([1-9])(\d{0,9})")


def split_message(buffer):
    """Take the first whole message off the buffer, without any binary block in it."""
    line_end = buffer.find(b"\n")
    block = _BLOCK.search(buffer, 0, len(buffer) if line_end < 0 else line_end)
    text_end = line_end
    if block:
        digits = int(block[1])
        if len(block[2]) < digits:
            return None
        text_end = block.start()
        line_end = buffer.find(b"\n", block.start(2) + digits + int(block[2][:digits]))
    if line_end < 0:
        return None
    whole, text = bytes(buffer[: line_end + 1]), buffer[:text_end].decode("latin-1")
    del buffer[: line_end + 1]
    return whole, text


class Proxy:
    """``before(text)`` is called as a command arrives, and ``passed(text)`` and ``replied(text)`` as they go by."""

    def __init__(self, address, before, passed, replied):
        self._target = int(address.split("::")[2])
        self._before, self._passed, self._replied = before, passed, replied
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.address = f"TCPIP::127.0.0.1::{self._listener.getsockname()[1]}::SOCKET"
        self.one_client_frees_after_s = None
        self._down_until_s = self._busy_until_s = 0.0
        self._silent = self._closing = False
        self._links = {}  # client: (server, what has come from the client)
        self._wake, self._woken = socket.socketpair()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def drop(self, duration_s, silent=False):
        """Connections are cut, or if ``silent`` left open while all that is sent on them is lost."""
        self._silent, self._down_until_s = silent, time.monotonic() + duration_s
        self._wake.send(b"x")

    @property
    def down(self):
        return time.monotonic() < self._down_until_s

    def close(self):
        self._closing = True
        self._wake.send(b"x")
        self._thread.join()
        self._wake.close()
        self._woken.close()

    def _cut(self, client):
        self._links.pop(client)[0].close()
        client.close()
        self._busy_until_s = time.monotonic() + (self.one_client_frees_after_s or 0)

    def _accept(self):
        client = self._listener.accept()[0]
        taken = self.one_client_frees_after_s is not None and (
            self._links or time.monotonic() < self._busy_until_s
        )
        if taken or (self.down and not self._silent):
            client.close()
            return
        server = socket.create_connection(("127.0.0.1", self._target))
        for end in (client, server):
            end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._links[client] = server, bytearray()

    def _carry(self, client, ready):
        server, buffer = self._links[client]
        if server in ready:
            if not (reply := server.recv(1 << 20)):
                raise ConnectionError
            if not self.down:
                self._replied(reply[:80].decode("latin-1"))
                client.sendall(reply)
        if client in ready:
            if not (data := client.recv(1 << 20)):
                raise ConnectionError
            buffer += data
            while message := split_message(buffer):
                self._before(message[1])
                if not self.down:
                    self._passed(message[1])
                    server.sendall(message[0])

    def _serve(self):
        while not self._closing:
            ends = [self._listener, *self._links, *(server for server, _ in self._links.values())]
            ready = select.select([self._woken, *ends], [], [])[0]
            if self._woken in ready:
                self._woken.recv(1)
            for client in list(self._links):
                try:
                    self._carry(client, ready)
                except OSError:
                    self._cut(client)
            if self.down and not self._silent:
                for client in list(self._links):
                    self._cut(client)
            if self._listener in ready:
                with contextlib.suppress(OSError):
                    self._accept()
        for client in list(self._links):
            self._cut(client)
        self._listener.close()
