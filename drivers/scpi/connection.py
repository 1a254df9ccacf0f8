"""The connection to one SCPI instrument, and single exchanges on it.

A connection is trusted only between complete exchanges. Anything that cuts one short, Ctrl-C included,
closes it; the next exchange opens a new one and reads up to the instrument's identity, so that a late reply
is never taken for the next answer. Nothing is ever resent from here.
"""

import logging
import math
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from pydantic import Field

from drivers.context import Context
from drivers.roles import InstrumentError
from drivers.scpi.blocks import BlockError
from drivers.scpi.link import Link, is_timeout
from drivers.settings import IDENTITY_ADVICE, InstrumentSettings

_log = logging.getLogger("testbed")
_STANDARD_IDENTITY = re.compile(r"[A-Za-z][ -+\--~]*(,[ -+\--~]*){3,4}")
_ANY_IDENTITY = re.compile(r"(?![+-]?[\d.]+([eE,].*| ?[A-Za-z]{0,3})$)(?=.*[A-Za-z])(?!#)[ -~]{4,}")


class ScpiSettings(InstrumentSettings):
    visa_library: str = "@py"
    busy_timeout_s: float = Field(60.0, gt=0, le=3600)  # for one operation, however it is waited for
    any_identity: bool | None = None  # at the user's own risk
    baud_rate: int | None = Field(default=None, gt=0)  # of RS-232; else the VISA library's 9600
    join_queries: bool | None = None  # several in one message; by default as the driver has it


@dataclass(frozen=True)
class Dialect:
    kind: str  # as in "this is not <kind>"
    identity: str  # a pattern for the start of the *IDN? reply, whatever its case
    error_query: str = "SYST:ERR?"
    events_first: bool = False  # Tektronix: *ESR? says whether there are errors, and makes them readable
    serial_greeting: str = ""  # what RS-232 needs before anything else
    serial_terminator: str = "\n"
    terminator: str = "\n"  # on every other link
    common_commands: bool = True  # False if it may have none of IEEE 488.2 but *IDN?, and that in any form
    joins_queries: bool = False  # it should answer several in one message, on one line; see try_joining


@dataclass
class _Shared:
    link: Link | None = None
    trusted: bool = False
    identity: str = ""
    users: int = 0
    lock: threading.RLock = field(default_factory=threading.RLock)
    applied: dict[str, object] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)


class Connection:
    def __init__(self, settings: ScpiSettings, context: Context, name: str, dialect: Dialect) -> None:
        self._settings, self._context, self._name, self._dialect = settings, context, name, dialect
        if not settings.address.strip():
            raise InstrumentError(f"{name}: no address. Fill it in in the bench file, or run with --mock.")
        self._connection: _Shared = context.shared.setdefault(settings.address, _Shared())
        if not isinstance(self._connection, _Shared):
            raise self._named("another kind of instrument has this address", "Check the bench file.")
        self._connection.users += 1
        self._closed = False
        self._deadline_s: float | None = None
        try:
            with self._exchange("*IDN?"):
                self._require_kind(self.identity)
                if not self._is_of_kind(self.identity):
                    _log.warning(
                        "%s: %r is not %s, and is driven at your own risk", name, self.identity, dialect.kind
                    )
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

    def finish_within(self, budget_s: float) -> None:
        """For a courtesy before ``close``: every exchange from here on fails unless it ends in this time."""
        self._deadline_s = time.monotonic() + budget_s

    def _in_time(self, link: Link, wait_s: float = math.inf) -> float:
        """As much of this wait as the deadline leaves."""
        if self._deadline_s is None:
            return wait_s
        if (left_s := self._deadline_s - time.monotonic()) <= 0:
            raise TimeoutError
        link.shorten_timeout(left_s)
        return min(wait_s, left_s)

    def distrust(self) -> None:
        connection = self._connection
        link, connection.link, connection.trusted = connection.link, None, False
        connection.applied.clear()
        if link:
            link.close(abort=True)

    def _ask_or_none(self, link: Link, command: str, wait_s: float) -> str | None:
        """None if the instrument passes over the question. Its identity then marks where it has got to."""
        self._send(link, command)
        if (reply := self._reply_within(link, wait_s)) is not None:
            return reply
        self._send(link, "*IDN?")
        if (reply := self._receive(link)) == self.identity:
            return None
        self._skip_identity(link)
        return reply

    def _ask_patiently(self, link: Link, command: str) -> str:
        """A sequential command holds back every reply until it is over, for up to ``busy_timeout_s``."""
        deadline_s, asked = time.monotonic() + self._settings.busy_timeout_s, 0
        self._send(link, command)
        while (reply := self._reply_within(link, self._settings.timeout_s)) is None:
            if time.monotonic() > deadline_s:
                raise self.error(
                    f"{command} timed out after {self._settings.busy_timeout_s:g} s",
                    "Check its power, cable and error display, or raise busy_timeout_s.",
                )
            if link.is_stream:  # an instrument that is idle, having lost the command, answers this at once
                self._send(link, "*IDN?")
                asked += 1
            else:  # here a second question would cancel the first
                self._note("! still waiting")
        if reply == self.identity:
            raise TimeoutError
        for _ in range(asked):
            self._skip_identity(link)
        return reply

    def _skip_identity(self, link: Link) -> None:
        if self._receive(link) != self.identity:
            raise EOFError("its replies are out of step")

    @contextmanager
    def _exchange(self, command: str) -> Iterator[Link]:
        if self._closed:
            raise self._named("the driver has been closed", "Open it again.")
        if self._deadline_s is not None and not self.connected:
            raise self._named("there is no time to connect again", "")
        connection = self._connection
        with connection.lock:
            doing = command
            try:
                if not connection.trusted or connection.link is None:
                    doing = "connecting"
                    self.distrust()
                    keys = self._settings
                    connection.link = Link(keys.address, keys.visa_library, keys.timeout_s, keys.baud_rate)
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
        if is_timeout(error):
            advice = "Check its power, cable and error display, or raise timeout_s."
            return self.error(f"{doing} timed out after {self._settings.timeout_s:g} s", advice)
        cause = " ".join(str(error).split()).rstrip(".") or type(error).__name__
        advice = "Check the address, its power and its cable."
        if doing == "connecting" and self._settings.address.strip().upper().startswith("USB"):
            advice += " USB needs the usb extra, libusb and permission: see docs/first-contact.md."
        return self.error(f"{doing} failed: {cause}", advice)

    def _synchronise(self, link: Link) -> None:
        connection = self._connection
        if link.is_serial and self._dialect.serial_greeting:
            self._send(link, self._dialect.serial_greeting)
        self._send(link, "*IDN?")
        deadline_s = time.monotonic() + self._settings.timeout_s
        standard = self._dialect.common_commands and not self._settings.any_identity
        form = _STANDARD_IDENTITY if standard else _ANY_IDENTITY
        while not form.fullmatch(identity := self._receive(link)):
            if time.monotonic() > deadline_s:
                raise TimeoutError
        self._require_kind(identity)
        if connection.identity not in ("", identity):
            raise self.error(f"it was {connection.identity!r} and is now {identity!r}", "Check the network.")
        connection.identity = identity
        if not self._dialect.common_commands:
            return
        self._send(link, "*CLS")
        self._send(link, "*STB?")
        while self._receive(link) == identity:  # the first one was itself a late reply
            if time.monotonic() > deadline_s + self._settings.timeout_s:
                raise TimeoutError

    def _is_of_kind(self, identity: str) -> bool:
        return bool(re.match(self._dialect.identity, re.sub(r"\s*,\s*", ",", identity), re.IGNORECASE))

    def _require_kind(self, identity: str) -> None:
        if not (self._settings.any_identity or self._is_of_kind(identity)):
            raise self.error(f"{identity!r} is not {self._dialect.kind}", IDENTITY_ADVICE)

    def _send(self, link: Link, command: str) -> None:
        self._in_time(link)
        self._note(f"> {command}")
        ending = self._dialect.serial_terminator if link.is_serial else self._dialect.terminator
        link.write((command + ending).encode("ascii"), lambda done: None)

    def _receive(self, link: Link, extra_s: float = 0.0) -> str:
        self._in_time(link)
        return self._heard(
            link.read_line(extra_s).strip() or link.read_line(extra_s).strip()
        )  # a block's newline

    def _reply_within(self, link: Link, wait_s: float) -> str | None:
        line = link.line_within(self._in_time(link, wait_s))
        if line is not None and not line.strip():
            line = link.line_within(self._in_time(link, wait_s))
        return None if line is None else self._heard(line.strip())

    def _heard(self, line: bytes) -> str:
        reply = line.decode("latin-1")
        self._note(f"< {reply}" if line.isascii() and reply.isprintable() else f"< <{len(line)} bytes>")
        return reply

    def _note(self, text: str) -> None:
        self._context.transcript.add(self._name, text)
