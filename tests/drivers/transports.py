"""Loopback servers that put a function from message to reply behind each kind of VISA link."""

import itertools
import socket
import socketserver
import struct
import threading
from contextlib import contextmanager, suppress
from functools import partial

IDENTITY = b"Maker,Box,1,2.0\n"
_HISLIP = struct.Struct("!2sBBIQ")


def scripted(replies):
    """An instrument that knows the common commands and these. A reply may be a function."""
    known = {
        b"*IDN?": IDENTITY,
        b"*STB?": b"0\n",
        b"SYST:ERR?": b'0,"No error"\n',
        b"*OPC;*ESR?": b"1\n",
    } | replies

    def answer(message):
        reply = known.get(message.strip(), b"")
        return reply() if callable(reply) else reply

    return answer


def _raw(stream, send, answer):
    for line in stream:
        send(answer(line))


def _vxi11(stream, send, answer):
    """The core channel. Like an instrument, it minds a command that interrupts a reply."""
    incoming = outgoing = b""
    while header := stream.read(4):
        call = stream.read(struct.unpack("!I", header)[0] & 0x7FFFFFFF)
        procedure, words = struct.unpack_from("!I", call, 20)[0], call[40:]
        result = struct.pack("!I", 0)
        if procedure == 10:
            result = struct.pack("!4I", 0, 1, 0, 1 << 16)
        elif procedure == 11:
            flags, size = struct.unpack_from("!2I", words, 12)
            incoming += words[20 : 20 + size]
            if flags & 8:
                incoming, outgoing = b"", b'-410,"Query INTERRUPTED"\n' if outgoing else answer(incoming)
            result = struct.pack("!2I", 0, size)
        elif procedure == 12:
            size, _, _, flags = struct.unpack_from("!4I", words, 4)
            data = outgoing[:size]
            if stopped := bool(flags & 128 and b"\n" in data):
                data = data[: data.index(b"\n") + 1]
            outgoing = outgoing[len(data) :]
            reason = 2 * stopped | 4 * (not outgoing)
            result = struct.pack("!3I", 0 if data else 15, reason, len(data)) + data + bytes(-len(data) % 4)
        reply = call[:4] + struct.pack("!5I", 1, 0, 0, 0, 0) + result
        send(struct.pack("!I", 0x80000000 | len(reply)) + reply)


def _hislip(stream, send, answer, overlapped=False):
    """Overlapped, it will have no other mode, and numbers its replies by itself."""
    incoming, numbers = b"", itertools.count(0xFFFFFF00, 2)
    while header := stream.read(_HISLIP.size):
        _, kind, _, parameter, size = _HISLIP.unpack(header)
        payload = stream.read(size)
        if kind in (6, 7):  # data, and its end
            incoming += payload
            if kind == 7:
                if reply := answer(incoming):
                    send(
                        _HISLIP.pack(b"HS", 7, 0, next(numbers) if overlapped else parameter, len(reply))
                        + reply
                    )
                incoming = b""
        else:  # opening each channel, the largest message, and the two halves of a device clear
            body = payload if kind == 15 else b""
            mode = overlapped and kind in (0, 19, 8)
            send(_HISLIP.pack(b"HS", {0: 1, 17: 18, 15: 16, 19: 23, 8: 9}[kind], mode, 0, len(body)) + body)


TRANSPORTS = {
    "socket": (_raw, "TCPIP::127.0.0.1::{}::SOCKET"),
    "vxi11": (_vxi11, "TCPIP::127.0.0.1,{}::inst0::INSTR"),
    "hislip": (_hislip, "TCPIP::127.0.0.1::hislip0,{}::INSTR"),
}


@contextmanager
def serving(answer, transport="socket"):
    protocol, address = TRANSPORTS[transport.removesuffix("-overlapped")]
    if transport.endswith("-overlapped"):
        protocol = partial(protocol, overlapped=True)

    class Handler(socketserver.StreamRequestHandler):
        disable_nagle_algorithm = True

        def handle(self):
            with suppress(OSError):
                protocol(self.rfile, self.request.sendall, answer)

    class Server(socketserver.ThreadingTCPServer):
        daemon_threads, block_on_close = True, False

    with Server(("127.0.0.1", 0), Handler) as server:
        server.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)
        threading.Thread(target=server.serve_forever, args=(0.002,), daemon=True).start()
        try:
            yield address.format(server.server_address[1])
        finally:
            server.shutdown()
