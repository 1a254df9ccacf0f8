"""A conversation with one SCPI instrument: settings that are read back, operations, blocks and the error queue."""

import contextlib
import math
import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping

from drivers.roles import InstrumentError
from drivers.scpi.blocks import block_header, read_block
from drivers.scpi.connection import Dialect, ScpiSettings
from drivers.scpi.joining import Joining

__all__ = ["Dialect", "ScpiSettings", "Session", "Value"]

Value = bool | int | float | str

_MOST_ERRORS = 40  # more than any of these instruments queues
OPERATION_COMPLETE, _ERROR_EVENTS = 0x01, 0x3C  # in *ESR?
_OPTIONAL_S = 2.0  # for an answer that may never come


class RefusedError(InstrumentError):
    """The instrument has declined a command, and is otherwise as it was."""

    def __init__(self, message: str, reported: str = "") -> None:
        super().__init__(message)
        self.reported = reported


class Session(Joining):
    def optional(self, query: str) -> str | None:
        """The reply, or None from a model or firmware that lacks the query."""
        if query in (lacking := self.notes.setdefault("lacking", set())):
            return None
        # The first answer comes even if the second does not, which spares the wait.
        both = f"*STB?;:{query.lstrip(':')}"
        for _ in range(2):  # one lost reply does not show that it lacks the query
            with self._exchange(query) as link:
                reply = self._ask_or_none(link, both, min(self._settings.timeout_s, _OPTIONAL_S))
            if answer := (reply or "").partition(";")[2].strip():
                return answer
            if any(map(is_unknown_command, self.take_errors())):
                lacking.add(query)
                break
        return None

    def optional_number(self, query: str) -> float | None:
        reply = self.optional(query)
        return None if reply is None else self._as_number(query, reply)

    def offer(self, header: str, value: Value, *, exact: bool = True) -> bool:
        """Send a setting that some units refuse, and say whether it was taken. If ``exact`` it must read back."""
        command = f"{header} {_spell(value)}"
        for _ in range(2):  # the first error may have been a passing one
            with self.strict():
                self.write(command)
            if not (errors := self.take_errors()):
                if exact:
                    self.verify({header: value})
                return True
            if any(map(is_unknown_command, errors)):
                break
        self.notes.setdefault("lacking", set()).add(command)
        return False

    def require(
        self, holds: bool, what: str, advice: str = "Check the instrument's display and settings."
    ) -> None:
        """A run ends here unless this holds. A self-test notes it, and goes on."""
        if not holds:
            raise self.error(what, advice)

    @contextlib.contextmanager
    def strict(self) -> Iterator[None]:
        """Marks what even a self-test must not pass over, since an output is about to depend on it."""
        yield

    def number(self, command: str) -> float:
        """The reply's first field. SCPI's stand-ins for infinity and not-a-number are errors."""
        return self._as_number(command, self.query(command))

    def flag(self, command: str) -> bool:
        return self._as_flag(command, self.query(command))

    def _as_flag(self, command: str, reply: str) -> bool:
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
        # Acknowledged, or a lost command would leave the old value looking like a rounded one. The question
        # comes apart, since a setting may take effect only at the end of its message.
        self.query(f"{command};*STB?")
        with self.together(f"{header}?", *self.error_queries):
            found = self.number(f"{header}?")
            self.raise_errors(command)
        return found

    def set_if_changed(self, header: str, value: float) -> float:
        """As ``set``, but a value that was sent before is only read back, unless someone has changed it."""
        before = self.applied.pop(header, None)
        if not (isinstance(before, tuple) and before[0] == value and self._reads(header, before[1])):
            before = value, self.set(header, value)
        self.applied[header] = before
        return float(before[1])

    def configure(self, values: Mapping[str, Value]) -> None:
        """Send settings in order, and require each to read back as sent. Give words in their short form."""
        with self._configuring(values):
            pass

    @contextlib.contextmanager
    def _configuring(self, values: Mapping[str, Value], *queries: str) -> Iterator[None]:
        commands = {header: f"{header} {_spell(value)}" for header, value in values.items()}
        for command in commands.values():
            self.write(command)
        with self.together(*self.error_queries, *queries_of(values), *queries):
            # The queue does not say which setting an error belongs to, but the one that was not taken shows.
            refused = [commands[header] for header in values if self._was_refused(header, values[header])]
            self.raise_errors("; ".join(refused or commands.values()))
            self.verify(values)
            yield

    def _was_refused(self, header: str, wanted: Value) -> bool:
        if (reply := self._waiting(query := f"{header}?")) is None:
            return False
        if isinstance(wanted, bool):
            return self._as_flag(query, reply) != wanted
        return not _agrees(reply if isinstance(wanted, str) else self._as_number(query, reply), wanted)

    def ensure(self, header: str, value: Value) -> None:
        """As ``configure``, but a value that was sent before is only read back, unless someone has changed it."""
        with self.ensuring(header, value):
            pass

    @contextlib.contextmanager
    def ensuring(self, header: str, value: Value, *queries: str) -> Iterator[None]:
        """``ensure``, with these queries ``together`` with its read-back."""
        if self.applied.get(header) == value:
            with self.together(f"{header}?", *queries):
                if self._reads(header, value):
                    yield
                    return
        with self._configuring({header: value}, *queries):
            self.applied[header] = value
            yield

    def _read_like(self, header: str, like: Value) -> Value:
        if isinstance(like, bool):
            return self.flag(f"{header}?")
        return self.query(f"{header}?") if isinstance(like, str) else self.number(f"{header}?")

    def _reads(self, header: str, wanted: Value) -> bool:
        return _agrees(self._read_like(header, wanted), wanted)

    def verify(self, values: Mapping[str, Value]) -> None:
        with self.together(*queries_of(values)):
            for header, wanted in values.items():
                found = self._read_like(header, wanted)
                self.require(_agrees(found, wanted), f"{header} reads {_spell(found)}, not {_spell(wanted)}")

    def run(self, command: str, duration_s: float = 0.0, *, rf_on: bool = False) -> None:
        """Send a command that takes time, and wait for its end without blocking the instrument.

        It may stay silent for ``busy_timeout_s``, unless RF is on or this is a measurement of ``duration_s``:
        then a dead link has to be noticed sooner.
        """
        with self.running(command, duration_s=duration_s, rf_on=rf_on):
            pass

    @contextlib.contextmanager
    def running(
        self,
        command: str,
        *queries: str,
        duration_s: float = 0.0,
        rf_on: bool = False,
        refusable: bool = False,
    ) -> Iterator[None]:
        """``run``, and then these queries ``together`` with the one for its errors.

        If ``refusable``, an error from the command is a ``RefusedError``, after which the session goes on.
        """
        ended, patient = OPERATION_COMPLETE | _ERROR_EVENTS, not (rf_on or duration_s)
        start = f"{command};*OPC;*ESR?"
        events = self.wait(start, "*ESR?", lambda bits: bool(bits & ended), duration_s, patient=patient)
        refusal = ""
        if events & _ERROR_EVENTS:  # apart, since after an error the other questions may get no answer
            if refusable:
                refusal = "; ".join(self.take_errors()[:3])
            else:
                self.raise_errors(command)
        if not _is_complete(events):  # the error event was an old one, or a refusal
            self.wait("*ESR?", "*ESR?", _is_complete, duration_s, patient=patient)
        if refusal:
            raise RefusedError(f"{self._name}: after {command} it reports {refusal}", refusal)
        with self.together(*self.error_queries, *queries):
            self.raise_errors(command)
            yield

    def wait(
        self,
        start: str,
        poll: str,
        done: Callable[[int], bool],
        duration_s: float = 0.0,
        *,
        patient: bool = False,
    ) -> int:
        """Ask ``start``, then ``poll`` until the reply is ``done``; return that reply."""
        limit_s = duration_s + self._settings.busy_timeout_s
        deadline_s, pause_s = time.monotonic() + limit_s, 0.001
        self._answers.clear()

        def ask(command: str) -> int:
            if not patient:
                return int(self._as_number(command, self.query(command, duration_s)))
            with self._exchange(command) as link:
                reply = self._ask_patiently(link, command)
            return int(self._as_number(command, reply))

        try:
            status = ask(start)
            while not done(status):
                if time.monotonic() > deadline_s:
                    advice = "Check its trigger, or raise busy_timeout_s."
                    raise self.error(f"{start} had not finished after {limit_s:.3g} s", advice)
                time.sleep(pause_s)
                pause_s = min(pause_s * 1.5, 0.1)
                status = ask(poll)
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
        self.wait("*OPC;*ESR?", "*ESR?", _is_complete, patient=True)
        self.raise_errors(shown)

    def download(self, command: str, size: int | None) -> bytearray:
        """A block of exactly ``size`` bytes, or with None a short one of any size."""
        with self._exchange(command) as link:
            self._send(link, command)
            data = read_block(link, size, lambda done: self._note(f"< ({done} bytes so far)"))
            self._note(f"< {self._shown(data)}")
        self.raise_errors(command)
        return data

    def _shown(self, block: bytearray) -> str:
        return f"<{len(block)} bytes>"

    def raise_errors(self, after: str) -> None:
        """Empty the error queue, and raise what was in it."""
        if errors := self.take_errors():
            raise self.error(f"after {after} it reports {'; '.join(errors[:3])}")

    def take_errors(self) -> list[str]:
        query, errors = self._dialect.error_query, list[str]()
        if self._dialect.events_first:
            if int(self.number("*ESR?")) & _ERROR_EVENTS:
                errors.append(self.query(query))
        elif query:
            while len(errors) < _MOST_ERRORS:
                reply = self.query(query)
                form = r"([+-]?\d+)\s*,.*" if self._dialect.common_commands else r"([+-]?\d+)([ ,].*)?"
                if not (match := re.fullmatch(form, reply)):
                    raise self.nonsense(query, reply)
                if not int(match[1]):
                    break
                errors.append(reply)
        return errors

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


def is_unknown_command(error: str) -> bool:
    """SCPI numbers these errors from -100 to -199. Tektronix leave the sign out."""
    return bool(re.match(r"-?1\d\d\b", error))


def queries_of(headers: Iterable[str]) -> list[str]:
    return [f"{header}?" for header in headers]


def _agrees(found: Value, wanted: Value) -> bool:
    if isinstance(wanted, str):
        return str(found).upper().replace(" ", "").startswith(wanted)
    return math.isclose(float(found), wanted, rel_tol=1e-9, abs_tol=2e-3)


def _is_complete(events: int) -> bool:
    return bool(events & OPERATION_COMPLETE)


def _spell(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"
