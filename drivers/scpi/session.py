"""A conversation with one SCPI instrument.

A connection is trusted only between complete exchanges. Anything that cuts one short, Ctrl-C included,
closes it; the next exchange opens a new one and reads up to the instrument's identity, so that a late reply
is never taken for the next answer. Nothing is ever resent from here.
"""

import math
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pydantic import Field

from drivers.context import Context
from drivers.roles import InstrumentError
from drivers.scpi.blocks import BlockError, block_header, read_block
from drivers.scpi.link import Link
from drivers.settings import InstrumentSettings

Value = bool | int | float | str

_MOST_ERRORS = 40  # more than any of these instruments queues
_OPERATION_COMPLETE, _ERROR_EVENTS = 0x01, 0x3C  # in *ESR?
_ANY_IDENTITY = re.compile(r"[A-Za-z][ -+\--~]*(,[ -+\--~]*){3,4}")


class ScpiSettings(InstrumentSettings):
    visa_library: str = "@py"
    busy_timeout_s: float = Field(60.0, gt=0, le=3600)  # for one operation, while polls are answered


@dataclass(frozen=True)
class Dialect:
    kind: str  # as in "this is not <kind>"
    identity: str  # a pattern for the start of the *IDN? reply, whatever its case
    error_query: str = "SYST:ERR?"
    events_first: bool = False  # Tektronix: *ESR? says whether there are errors, and makes them readable
    serial_greeting: str = ""  # what RS-232 needs before anything else


@dataclass
class _Connection:
    link: Link | None = None
    trusted: bool = False
    identity: str = ""
    users: int = 0
    lock: threading.RLock = field(default_factory=threading.RLock)
    applied: dict[str, object] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)


class Session:
    def __init__(self, settings: ScpiSettings, context: Context, name: str, dialect: Dialect) -> None:
        self._settings, self._context, self._name, self._dialect = settings, context, name, dialect
        if not settings.address.strip():
            raise InstrumentError(f"{name}: no address. Fill it in in the bench file, or run with --mock.")
        self._connection: _Connection = context.shared.setdefault(settings.address, _Connection())
        if not isinstance(self._connection, _Connection):
            raise self._named("another kind of instrument has this address", "Check the bench file.")
        self._connection.users += 1
        self._closed = False
        try:
            with self._exchange("*IDN?"):
                self._require_kind(self.identity)
        except BaseException:
            self.close()
            raise

    @property
    def identity(self) -> str:
        return self._connection.identity

    @property
    def applied(self) -> dict[str, object]:
        """Drivers' notes of what is set up. A failure empties it, since the instrument may have restarted."""
        return self._connection.applied

    @property
    def notes(self) -> dict[str, Any]:
        """What the drivers that share this instrument have to tell each other."""
        return self._connection.notes

    @property
    def connected(self) -> bool:
        return self._connection.trusted and not self._closed

    def error(
        self, what: str, advice: str = "Check the instrument's display and settings."
    ) -> InstrumentError:
        """An error to raise. Nothing is taken for granted after it: not the queue, not the settings."""
        self.distrust()
        return self._named(what, advice)

    def _named(self, what: str, advice: str) -> InstrumentError:
        return InstrumentError(f"{self._name} at {self._settings.address}: {what}. {advice}")

    def close(self) -> None:
        if self._closed:
            return
        self._closed = True
        self._connection.users -= 1
        if not self._connection.users:
            self._context.shared.pop(self._settings.address, None)
            if link := self._connection.link:
                link.close(abort=not self._connection.trusted)

    def distrust(self) -> None:
        connection = self._connection
        link, connection.link, connection.trusted = connection.link, None, False
        connection.applied.clear()
        if link:
            link.close(abort=True)

    def write(self, command: str) -> None:
        """Send without looking at the error queue. The caller has to confirm the effect."""
        with self._exchange(command) as link:
            self._send(link, command)

    def query(self, command: str, extra_s: float = 0.0) -> str:
        with self._exchange(command) as link:
            self._send(link, command)
            return self._receive(link, extra_s)

    def number(self, command: str) -> float:
        """The reply's first field. SCPI's stand-ins for infinity and not-a-number are errors."""
        return self._as_number(command, self.query(command))

    def flag(self, command: str) -> bool:
        reply = self.query(command)
        if reply.upper() not in ("1", "+1", "ON", "YES", "0", "+0", "OFF", "NO"):
            raise self.nonsense(command, reply)
        return reply.upper() in ("1", "+1", "ON", "YES")

    def nonsense(self, command: str, reply: str) -> InstrumentError:
        return self.error(
            f"{command} was answered with {reply[:80]!r}", "Check that nothing else controls it."
        )

    def command(self, command: str) -> None:
        self.write(command)
        self.raise_errors(command)

    def set(self, header: str, value: float) -> float:
        """Set a number that the instrument may round, and return what it made of it."""
        command = f"{header} {_spell(value)}"
        # One message, or a lost command would leave the old value looking like a rounded one.
        found = self.number(f"{command};:{header.lstrip(':')}?")
        self.raise_errors(command)
        return found

    def configure(self, values: Mapping[str, Value]) -> None:
        """Send settings in order, and require each to read back as sent. Give words in their short form."""
        commands = [f"{header} {_spell(value)}" for header, value in values.items()]
        for command in commands:
            self.write(command)
        self.raise_errors("; ".join(commands))
        self.verify(values)

    def verify(self, values: Mapping[str, Value]) -> None:
        for header, wanted in values.items():
            found: Value
            if isinstance(wanted, bool):
                same = (found := self.flag(f"{header}?")) == wanted
            elif isinstance(wanted, str):
                same = (found := self.query(f"{header}?")).upper().replace(" ", "").startswith(wanted)
            else:
                same = math.isclose(found := self.number(f"{header}?"), wanted, rel_tol=1e-9, abs_tol=2e-3)
            if not same:
                raise self.error(f"{header} reads {_spell(found)}, not {_spell(wanted)}")

    def run(self, command: str, duration_s: float = 0.0) -> None:
        """Send a command that takes time, and wait for its end without blocking the instrument."""
        ended = _OPERATION_COMPLETE | _ERROR_EVENTS
        events = self.wait(f"{command};*OPC;*ESR?", "*ESR?", lambda bits: bool(bits & ended), duration_s)
        self.raise_errors(command)
        if not events & _OPERATION_COMPLETE:  # the error event was an old one
            self.wait("*ESR?", "*ESR?", lambda bits: bool(bits & _OPERATION_COMPLETE), duration_s)
            self.raise_errors(command)

    def wait(self, start: str, poll: str, done: Callable[[int], bool], duration_s: float = 0.0) -> int:
        """Ask ``start``, then ``poll`` until the reply is ``done``; return that reply."""
        limit_s = duration_s + self._settings.busy_timeout_s
        deadline_s, pause_s = time.monotonic() + limit_s, 0.001
        try:
            command, reply = start, self.query(start, duration_s)
            while not done(status := int(self._as_number(command, reply))):
                if time.monotonic() > deadline_s:
                    advice = "Check its trigger, or raise busy_timeout_s."
                    raise self.error(f"{start} had not finished after {limit_s:.3g} s", advice)
                time.sleep(pause_s)
                pause_s = min(pause_s * 1.5, 0.1)
                command, reply = poll, self.query(poll, duration_s)
        except BaseException:
            self.distrust()  # or this operation's end would be taken for the next one's
            raise
        return status

    def upload(self, prefix: str, data: bytes) -> None:
        """Send ``prefix``, which ends in its comma, and the data as one block."""
        shown = f"{prefix}<{len(data)} bytes>"
        message = b"".join([prefix.encode("ascii"), block_header(len(data)), data, b"\n"])
        with self._exchange(shown) as link:
            self._note(f"> {shown}")
            link.write(message, lambda done: self._note(f"> ({done} bytes so far)"))
        self.wait("*OPC;*ESR?", "*ESR?", lambda bits: bool(bits & _OPERATION_COMPLETE))
        self.raise_errors(shown)

    def download(self, command: str, size: int | None) -> bytearray:
        """A block of exactly ``size`` bytes, or with None a short one of any size."""
        with self._exchange(command) as link:
            self._send(link, command)
            data = read_block(link, size, lambda done: self._note(f"< ({done} bytes so far)"))
            self._note(f"< <{len(data)} bytes>")
        self.raise_errors(command)
        return data

    def raise_errors(self, after: str) -> None:
        """Empty the error queue, and raise what was in it."""
        query, errors = self._dialect.error_query, []
        if self._dialect.events_first:
            if int(self.number("*ESR?")) & _ERROR_EVENTS:
                errors.append(self.query(query))
        else:
            while len(errors) < _MOST_ERRORS:
                reply = self.query(query)
                if not re.fullmatch(r"[+-]?\d+\s*,.*", reply):
                    raise self.nonsense(query, reply)
                if not int(reply.split(",")[0]):
                    break
                errors.append(reply)
        if errors:
            raise self.error(f"after {after} it reports {'; '.join(errors[:3])}")

    def insist(self, action: Callable[[], None]) -> None:
        """Give something that is safe to repeat, such as switching off, a second try on a new connection."""
        try:
            action()
        except InstrumentError:
            action()

    def _as_number(self, command: str, reply: str) -> float:
        try:
            value = float(reply.split(",")[0])
        except ValueError:
            value = math.nan
        if not abs(value) < 9e37:
            raise self.nonsense(command, reply)
        return value

    @contextmanager
    def _exchange(self, command: str) -> Iterator[Link]:
        if self._closed:
            raise self._named("the driver has been closed", "Open it again.")
        connection = self._connection
        with connection.lock:
            doing = command
            try:
                if not connection.trusted or connection.link is None:
                    doing = "connecting"
                    self.distrust()
                    connection.link = Link(
                        self._settings.address, self._settings.visa_library, self._settings.timeout_s
                    )
                    self._synchronise(connection.link)
                    doing = command
                connection.trusted = False
                yield connection.link
                connection.trusted = True
            except BaseException as error:
                self.distrust()
                # PyVISA-py raises plain Exception, OSError and its own RPC errors beside VisaIOError.
                if not isinstance(error, Exception) or isinstance(error, InstrumentError):
                    raise
                self._note(f"! {doing}: {error}")
                raise self._explain(doing, error) from error

    def _explain(self, doing: str, error: Exception) -> InstrumentError:
        if isinstance(error, BlockError | EOFError):
            return self.error(f"{doing}: {error}", "Check that nothing else controls it.")
        if isinstance(error, TimeoutError) or getattr(error, "abbreviation", "") == "VI_ERROR_TMO":
            advice = "Check its power, cable and error display, or raise timeout_s."
            return self.error(f"{doing} timed out after {self._settings.timeout_s:g} s", advice)
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        return self.error(f"{doing} failed: {cause}", "Check the address, its power and its cable.")

    def _synchronise(self, link: Link) -> None:
        connection = self._connection
        if link.is_serial and self._dialect.serial_greeting:
            self._send(link, self._dialect.serial_greeting)
        self._send(link, "*IDN?")
        deadline_s = time.monotonic() + self._settings.timeout_s
        while not _ANY_IDENTITY.fullmatch(identity := self._receive(link)):
            if time.monotonic() > deadline_s:
                raise TimeoutError
        self._require_kind(identity)
        if connection.identity not in ("", identity):
            raise self.error(f"it was {connection.identity!r} and is now {identity!r}", "Check the network.")
        connection.identity = identity
        self._send(link, "*CLS")
        self._send(link, "*STB?")
        while self._receive(link) == identity:  # the first one was itself a late reply
            if time.monotonic() > deadline_s + self._settings.timeout_s:
                raise TimeoutError

    def _require_kind(self, identity: str) -> None:
        if not re.match(self._dialect.identity, re.sub(r"\s*,\s*", ",", identity), re.IGNORECASE):
            raise self.error(f"{identity!r} is not {self._dialect.kind}", "Check the address and the driver.")

    def _send(self, link: Link, command: str) -> None:
        self._note(f"> {command}")
        link.write(command.encode("ascii") + b"\n", lambda done: None)

    def _receive(self, link: Link, extra_s: float = 0.0) -> str:
        line = link.read_line(extra_s).strip() or link.read_line(extra_s).strip()  # a block's newline
        reply = line.decode("latin-1")
        self._note(f"< {reply}" if line.isascii() and reply.isprintable() else f"< <{len(line)} bytes>")
        return reply

    def _note(self, text: str) -> None:
        self._context.transcript.add(self._name, text)


def _spell(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"
