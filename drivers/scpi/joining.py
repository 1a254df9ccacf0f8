"""Single messages to an SCPI instrument, and several questions in one of them.

Only questions are joined. A setting may take effect only at the end of its message, so it never shares one with
its read-back.
"""

import contextlib
import re
from collections.abc import Iterator, Sequence

from drivers.context import Context
from drivers.scpi.connection import Connection, Dialect, ScpiSettings

JOINING_ADVICE = "If it cannot answer several questions in one message, set join_queries = false."
_ANSWER = re.compile(r"""(?:"[^"]*"|'[^']*'|[^;])+""")


def join(queries: Sequence[str]) -> str:
    """Each from the root, or it would be read as a branch of the one before."""
    first, *rest = queries
    return ";".join([first, *(each if each.startswith(("*", ":")) else f":{each}" for each in rest)])


def split(reply: str) -> list[str]:
    return [answer.strip() for answer in _ANSWER.findall(reply)]


class Joining(Connection):
    def __init__(self, settings: ScpiSettings, context: Context, name: str, dialect: Dialect) -> None:
        self.joins = dialect.joins_queries and not settings.any_identity
        if settings.join_queries is not None:
            self.joins = settings.join_queries
        self._answers: list[tuple[str, str]] = []  # that came together, and have yet to be asked for
        super().__init__(settings, context, name, dialect)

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
        reply = self.query(message := join(due))
        if len(answers := split(reply)) != len(due):
            raise self.error(f"{message} was answered with {reply[:200]!r}", JOINING_ADVICE)
        self._answers += zip(due, answers, strict=True)
        try:
            yield
        finally:
            self._answers = [each for each in self._answers if each[0] not in due]
