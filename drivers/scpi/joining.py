"""Single messages to an SCPI instrument, and several questions in one of them.

Only questions are joined. A setting may take effect only at the end of its message, so it never shares one with
its read-back.
"""

import contextlib
import re
from collections.abc import Iterator, Sequence

from drivers.context import Context
from drivers.scpi.connection import Connection, Dialect, ScpiSettings
from drivers.scpi.link import Link

JOINING_ADVICE = "If it cannot answer several questions in one message, set join_queries = false."
_TRIAL_QUERIES = 8  # as many as any driver joins
_TRIAL_S = 1.0
_REPORTED_ERROR = re.compile(r'[+-]?[1-9]\d*\s*,\s*"[^",]*[A-Za-z]')
_CLEARED_BY_READING = re.compile(r"(EVENT?|ESR)\?", re.IGNORECASE)
_ANSWER = re.compile(r"""(?:"[^"]*"|'[^']*'|[^;])+""")


def join(queries: Sequence[str]) -> str:
    """Each from the root, or it would be read as a branch of the one before."""
    first, *rest = queries
    return ";".join([first, *(each if each.startswith(("*", ":")) else f":{each}" for each in rest)])


def split(reply: str) -> list[str]:
    return [answer.strip() for answer in _ANSWER.findall(reply)]


class Joining(Connection):
    def __init__(self, settings: ScpiSettings, context: Context, name: str, dialect: Dialect) -> None:
        self.may_join = dialect.joins_queries and not settings.any_identity
        if settings.join_queries is not None:
            self.may_join = settings.join_queries and dialect.common_commands
        self._answers: list[tuple[str, str]] = []  # that came together, and have yet to be asked for
        super().__init__(settings, context, name, dialect)

    @property
    def joins(self) -> bool:
        return self.may_join and bool(self.notes.get("joins"))

    def try_joining(self) -> None:
        """Nothing is joined until this has succeeded. It is tried once, and empties the error queue.

        It may take a second, so it belongs before an output goes on, and never in the way of switching one off.
        """
        if not self.may_join or "joins" in self.notes:
            return
        message = join((self.error_queries or ("*STB?",)) * _TRIAL_QUERIES)
        with self._exchange(message) as link:
            self._send(link, message)
            reply = self._reply_within(link, min(self._settings.timeout_s, _TRIAL_S))
            if not (whole := len(split(reply or "")) == _TRIAL_QUERIES):
                self._catch_up(link, _TRIAL_QUERIES)
        self.notes["joins"] = whole

    def _catch_up(self, link: Link, lines: int) -> None:
        """Pass over answers that come late or on lines of their own, and the errors that joining has caused."""
        self._note("! it does not answer joined questions in full")
        self._send(link, "*IDN?")
        if not any(self._receive(link) == self.identity for _ in range(lines + 1)):
            raise EOFError("its replies are out of step")
        self._send(link, "*CLS")

    def _ask_singly(self, queries: Sequence[str], reply: str) -> None:
        """After a short reply. Joining is given up, unless the fault lies with one of the questions."""
        message = join(queries)
        with self._exchange(message) as link:
            self._catch_up(link, len(queries))
        for query in queries:
            with self._exchange(query) as link:
                answer = self._ask_or_none(link, query, self._settings.timeout_s)
            if answer is None:
                raise self.error(f"{query} gets no answer")
        self.notes["joins"] = False
        # An error or an overload shows only once, so asking again would hide it.
        if any(map(_REPORTED_ERROR.match, split(reply))) or _CLEARED_BY_READING.search(message):
            raise self.error(f"{message} was answered with {reply[:200]!r}", JOINING_ADVICE)

    def write(self, command: str) -> None:
        """Send without looking at the error queue. The caller has to confirm the effect."""
        self._answers.clear()
        with self._exchange(command) as link:
            self._send(link, command)

    def query(self, command: str, extra_s: float = 0.0) -> str:
        if (answer := self._waiting(command)) is not None:
            self._answers.remove((command, answer))
            return answer
        if "?" not in command.split(";")[0]:
            self._answers.clear()
        with self._exchange(command) as link:
            self._send(link, command)
            return self._receive(link, extra_s)

    def distrust(self) -> None:
        self._answers.clear()
        super().distrust()

    def _waiting(self, query: str) -> str | None:
        return next((answer for asked, answer in self._answers if asked == query), None)

    @property
    def error_queries(self) -> tuple[str, ...]:
        """For ``together``: the question that ``raise_errors`` will begin with, if it can be joined."""
        query = self._dialect.error_query
        return (query,) if query and not self._dialect.events_first else ()

    @contextlib.contextmanager
    def together(self, *queries: str) -> Iterator[None]:
        """Ask these in one message, if the instrument allows it. Inside the block each is asked as usual.

        An answer serves once, and not after a command, a failure or the end of the block.
        """
        due = [query for query in queries if self._waiting(query) is None]
        if not self.joins or len(due) < 2:
            yield
            return
        reply = self.query(join(due))
        if len(answers := split(reply)) == len(due):
            self._answers += zip(due, answers, strict=True)
        else:
            self._ask_singly(due, reply)
        try:
            yield
        finally:
            self._answers = [each for each in self._answers if each[0] not in due]
