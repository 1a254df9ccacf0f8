"""A session for the self-test: it notes a command that fails, and goes on to the next.

The error queue is read after every command, so each error has one cause. A question that gets no sound answer is
given the one that an emulator gave to it, so that the driver can reach the commands that follow.
"""

import base64
import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from drivers.context import Context
from drivers.roles import InstrumentError
from drivers.scpi.joining import JOINING_ADVICE, join, split
from drivers.scpi.session import (
    OPERATION_COMPLETE,
    Dialect,
    ScpiSettings,
    Session,
    Value,
    is_unknown_command,
    queries_of,
)
from drivers.survey import BLOCK_MARK, Survey

_T = TypeVar("_T")
_PROMPT_S = 1.0  # after which an instrument on a socket is asked whether it has passed a question over
_KEPT_BYTES = 4096  # of a block, for a replay


class SurveySession(Session):
    def __init__(
        self, settings: ScpiSettings, context: Context, name: str, dialect: Dialect, survey: Survey
    ) -> None:
        self._survey, self._strict, self._last = survey, 0, ""
        self._unanswered: set[str] = set()
        self._joined: set[str] = set()
        super().__init__(settings, context, name, dialect)

    @property
    def _lenient(self) -> bool:
        return self._survey.lenient and not self._strict

    @contextlib.contextmanager
    def strict(self) -> Iterator[None]:
        self._strict += 1
        try:
            yield
        finally:
            self._strict -= 1

    @contextlib.contextmanager
    def together(self, *queries: str) -> Iterator[None]:
        """Each is asked alone, so that a failure has one cause. If all is well they are then tried joined."""
        yield
        well = not any(failure.instrument == self._name for failure in self._survey.failures)
        if not (well and self.joins and self._lenient and len(queries) > 1):
            return
        if (message := join(queries)) in self._joined:
            return
        self._joined.add(message)
        try:
            reply = self._ask(message, 0.0)
            if len(split(reply)) != len(queries):
                raise self.error(f"it was answered with {reply[:200]!r}", "")
        except InstrumentError as error:
            self._fail(message, f"{str(error).strip()} {JOINING_ADVICE}")

    def _fail(self, command: str, problem: object) -> None:
        self._survey.fail(self._name, command, str(problem))

    def _stand_in(self, query: str) -> str:
        self._unanswered.add(query)
        self._fail(query, "it gives no answer")  # counts again, for the step that needed it
        any_answer = "1e12" if " MAX" in query else '0,""' if query == self._dialect.error_query else "0"
        return self._survey.stand_ins.get(self._name, {}).get(query, any_answer)

    def write(self, command: str) -> None:
        self._last = command
        if not self._lenient:
            super().write(command)
            return
        try:
            super().write(command)
            self.raise_errors(command)
        except InstrumentError as error:
            self._fail(command, error)

    def query(self, command: str, extra_s: float = 0.0) -> str:
        if not self._asks_for_errors(command):
            self._last = command
        if self._lenient and command in self._unanswered:
            return self._stand_in(command)
        try:
            reply = self._ask(command, extra_s)
        except InstrumentError as error:
            if not self._lenient:
                raise
            if self._asks_for_errors(command):
                return self._ask_for_errors_again(command)
            self._fail(command, error)
            return self._stand_in(command)
        if self._lenient and "?" not in command.split(";")[0]:  # a command, with a question after it
            self.raise_errors(command)
        return reply

    def _asks_for_errors(self, command: str) -> bool:
        return command in (self._dialect.error_query, "*ESR?")

    def _ask_for_errors_again(self, query: str) -> str:
        """It follows every command, so it is the first to meet a link that the command has broken."""
        if lost := not self.connected:
            self._fail(self._last or query, "the connection was lost after it")
        try:
            reply = self._ask(query, 0.0)
        except InstrumentError as error:
            if lost and not self.connected:  # it may yet come back, so the query is not given up
                return "0" if query == "*ESR?" else '0,""'
            self._fail(query, error)
            return self._stand_in(query)
        if not lost:
            self._fail(self._last or query, "the instrument fell silent after it")
        return reply

    def _ask(self, command: str, extra_s: float) -> str:
        with self._exchange(command) as link:
            # Elsewhere a second question would cancel a slow answer to the first.
            wait_s = min(self._settings.timeout_s, _PROMPT_S) if link.is_stream else self._settings.timeout_s
            reply = self._ask_or_none(link, command, wait_s + extra_s)
        if reply is None:
            errors = [] if self._asks_for_errors(command) else self.take_errors()
            advice = f"It reports {errors[0]}." if errors else "It reports no error."
            raise self._named(f"{command} gets no answer", advice)
        return reply

    def _sensibly(self, command: str, ask: Callable[[str], _T]) -> _T:
        try:
            return ask(command)
        except InstrumentError as error:
            if not self._lenient or command in self._unanswered:
                raise
            self._fail(command, error)
            self._unanswered.add(command)
            return ask(command)

    def number(self, command: str) -> float:
        return self._sensibly(command, super().number)

    def flag(self, command: str) -> bool:
        return self._sensibly(command, super().flag)

    def set(self, header: str, value: float) -> float:
        hits = self._survey.hits
        found = super().set(header, value)
        return found if self._survey.hits == hits else value

    def raise_errors(self, after: str) -> None:
        if not self._lenient:
            super().raise_errors(after)
        elif errors := self.take_errors():
            note = self._survey.fail if is_unknown_command(errors[0]) else self._survey.doubt
            note(self._name, after, f"it reports {'; '.join(errors[:3])}")

    def require(self, holds: bool, what: str, advice: str = "") -> None:
        if not self._lenient:
            super().require(holds, what, *filter(None, [advice]))
        elif not holds:
            self._survey.doubt(self._name, self._last, what)

    def verify(self, values: Mapping[str, Value]) -> None:
        with self.together(*queries_of(values)):
            for header, wanted in values.items():
                try:
                    super().verify({header: wanted})
                except InstrumentError as error:
                    if not self._lenient:
                        raise
                    self._fail(f"{header}?", error)

    def wait(
        self,
        start: str,
        poll: str,
        done: Callable[[int], bool],
        duration_s: float = 0.0,
        *,
        patient: bool = False,
    ) -> int:
        try:
            with self.strict():
                return super().wait(start, poll, done, duration_s, patient=patient)
        except InstrumentError as error:
            if not self._lenient:
                raise
            self._fail(self._last if start.startswith(("*OPC", "*ESR")) else start, error)
            return OPERATION_COMPLETE

    def upload(self, prefix: str, data: bytes) -> None:
        self._last = f"{prefix}<{len(data)} bytes>"
        super().upload(prefix, data)

    def download(self, command: str, size: int | None) -> bytearray:
        self._last = command
        return super().download(command, size)

    def _shown(self, block: bytearray) -> str:
        return f"{super()._shown(block)} {BLOCK_MARK}{base64.b64encode(block[:_KEPT_BYTES]).decode()}"
