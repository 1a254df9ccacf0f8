"""Results on stdout, progress on stderr."""

import contextlib
import json
import re
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from datetime import timedelta
from typing import Any

from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, Task, TextColumn, TimeRemainingColumn
from rich.text import Text

from testbed.offline import headline, tables
from testbed.offline.run import Run

_WORDS = {"Scheme", "Limited by", "Note", "Where", "Role", "Identity", "Limit", "Setting", "Verdict", "Why"}


def _console(stderr: bool = False) -> Console:
    return Console(stderr=stderr, markup=False, emoji=False, highlight=False)


def line(text: str = "", style: str | None = None) -> None:
    _console().print(tables.printable(text), style=style, soft_wrap=True)


def _lines(content: tables.Rows, columns: Sequence[int]) -> list[str]:
    """At the table's own width, so that no number is folded. Rich would take a millisecond for each row."""
    heads = [_stacked(content.heads[column]).split("\n") for column in columns]
    depth = max(map(len, heads))
    cells = [
        [
            *[""] * (depth - len(head)),
            *head,
            *(re.sub("[\t\n]", " ", tables.printable(row[column])) for row in content.rows),
        ]
        for head, column in zip(heads, columns, strict=True)
    ]
    for column, own in zip(columns, cells, strict=True):
        width, left = max(map(cell_len, own)), content.heads[column] in _WORDS
        gaps = [" " * (width - cell_len(cell)) for cell in own]
        own[:] = [cell + gap if left else gap + cell for cell, gap in zip(own, gaps, strict=True)]
    lines = [" ".join(row) for row in zip(*cells, strict=True)]
    lines.insert(depth, ("-" if _console().options.ascii_only else "─") * cell_len(lines[0]))
    return [text.rstrip() for text in lines]


def _stacked(head: str) -> str:
    return head.replace(", ", "\n") if ", " in head else head.replace(" ", "\n", 1)


def _parted(content: tables.Rows, room: int) -> list[list[int]]:
    """The columns of as few tables as fit, and of like widths. Each repeats the first column."""
    widths = [
        max(map(cell_len, [*_stacked(head).split("\n"), *(row[column] for row in content.rows)]))
        for column, head in enumerate(content.heads)
    ]

    def within(most: int) -> list[list[int]]:
        parts = [[0]]
        for column in range(1, len(widths)):
            if len(parts[-1]) > 1 and sum(widths[each] + 1 for each in parts[-1]) + widths[column] > most:
                parts.append([0])
            parts[-1].append(column)
        return parts

    fewest = len(within(room))
    return next(parts for parts in map(within, range(room + 1)) if len(parts) == fewest)


def rows(content: tables.Rows) -> None:
    console = _console()
    # A file or a pipe has no width, and keeps each row on one line.
    line()
    line(content.title, "bold")
    for number, columns in enumerate(
        _parted(content, console.width) if console.is_terminal else [range(len(content.heads))]
    ):
        if number:
            line()
        console.out("\n".join(_lines(content, columns)))


def values(result: Mapping[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(result, indent=1, allow_nan=False))
        return
    for key, value in result.items():
        if isinstance(value, Mapping):
            values({f"{key}.{name}": item for name, item in value.items()}, as_json)
        elif value is not None:
            decibels = isinstance(value, float) and key.endswith(("_db", "_dbc"))
            line(f"{key:32} {value:{'.2f' if decibels else '.7g' if isinstance(value, float) else ''}}")


def results(run: Run, *, every_point: bool) -> None:
    line(run.name)
    line(headline.answer(run), "bold")
    for note in tables.cautions(run):
        line(note, "yellow")
    for condition in tables.conditions(run):
        rows(tables.best_rows(run, condition))
        for text in tables.advice(run, condition):
            line(text)
        if every_point and (tried := tables.tried_rows(run, condition)):
            rows(tried)
        if equal := tables.equal_power_rows(run, condition):
            rows(equal)
    if every_point:
        rows(tables.point_rows(run))
    if notes := [note for note in (tables.costs_note(run), tables.tie_note(run)) if note]:
        line()
        line("\n".join(notes))


def duration(duration_s: float) -> str:
    """As roughly as it is known."""
    if duration_s < 90:
        return f"{max(5 * round(duration_s / 5), 5)} s"
    return f"{duration_s / 60:.0f} min" if duration_s < 5400 else f"{duration_s / 3600:.1f} h"


class _TimeLeft(TimeRemainingColumn):
    """A run's own estimate if it gives one, since its points do not take equally long."""

    def render(self, task: Task) -> Text:
        if (end_s := task.fields.get("end_s")) is None:
            return super().render(task)
        return Text(
            f"{timedelta(seconds=max(round(end_s - time.monotonic()), 0))} left", "progress.remaining"
        )


class Bar:
    """A bar on a terminal; in a file, a line for each tenth."""

    def __init__(self) -> None:
        console, self._shown, self._left = _console(stderr=True), -1, ""
        columns = (
            BarColumn(),
            MofNCompleteColumn(),
            _TimeLeft(),
            TextColumn("{task.description}", markup=False),
        )
        self.display = Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
        self._task = self.display.add_task("preparing", total=None)

    def time_left(self, left_s: float) -> None:
        self.display.update(self._task, end_s=time.monotonic() + left_s)
        self._left = f" (about {duration(left_s)} left)"

    def __call__(self, done: int, total: int, what: str = "") -> None:
        self.display.update(self._task, completed=done, total=total, description=tables.printable(what))
        if self.display.disable and (tenth := 10 * done // total) > self._shown:
            self._shown, left = tenth, self._left if done < total else ""
            with contextlib.suppress(OSError):
                print(f"{done}/{total} {tables.printable(what)}{left}", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress() -> Iterator[Bar]:
    bar = Bar()
    bar.display.start()
    try:
        yield bar
    finally:
        with contextlib.suppress(OSError):  # after a hang-up there is no terminal to tidy
            if not bar.display.disable:
                bar.display.stop()
