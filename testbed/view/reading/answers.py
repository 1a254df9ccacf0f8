"""What the page asks of the logs: the answer with its curves and tables, and the inside of a point."""

import contextlib
import re
import shlex
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Literal

import scipy.interpolate  # noqa: F401  # now, and not while the page waits for its first answer
from pydantic import BaseModel, Field, FiniteFloat, NonNegativeInt, StringConstraints

from captures.log import DamagedError, Log
from testbed.config.axes import BIAS_AXES, Condition, CurveKey, by_curve, under
from testbed.figures.inside import Inside, look_inside
from testbed.figures.points import point_charts
from testbed.figures.sweeps import sweep_charts
from testbed.offline import headline, tables
from testbed.offline.best import Best, merit_dbm
from testbed.offline.curves import LIMITS
from testbed.offline.point import Point
from testbed.offline.run import Run
from testbed.offline.tables import Rows, number
from testbed.view.reading.charts import plain_chart
from testbed.view.reading.following import FollowedLog, margins_of, why

_NO_TIE = re.compile(r" The \w+ is too short to tell a tie;.*?\.(?= |$)")
_SAMPLES = ("capture", "noise", "played", "rf_record_v", "learning", "predistorter")
_FIGURES = (
    ("In", "input_dbm", "dBm"),
    ("Out", "output_dbm", "dBm"),
    ("Gain", "gain_db", "dB"),
    ("EVM", "evm_db", "dB"),
    ("ACLR", "aclr_db", "dB"),
    ("PAPR", "papr_db", "dB"),
    ("η", "drain_efficiency_percent", "%"),
)
_MovedLimit = Annotated[str, StringConstraints(pattern=r"^limits\.(aclr_db|evm_db(\.[a-z0-9/_-]+)?)$")]


class Question(BaseModel):
    about: Literal["sweep", "points", "trace"]
    log: NonNegativeInt = 0
    # None drops a limit. There is no other override, since one could name code to load.
    limits: dict[_MovedLimit, FiniteFloat | None] = {}
    condition: str | None = None
    others: bool = False  # whether the other logs' curves are drawn too
    every_point: bool = False
    points: Annotated[list[tuple[NonNegativeInt, NonNegativeInt]], Field(max_length=2)] = []  # log and index
    chart: str = ""  # the one with a trace, and the range of x that is wanted of it
    window: tuple[FiniteFloat, FiniteFloat] | None = None

    @property
    def overrides(self) -> tuple[str, ...]:
        return tuple(f"{key}={'false' if value is None else value}" for key, value in self.limits.items())


def _leader(rows: Sequence[Best]) -> Best | None:
    """Of the first modulation and carrier that have a figure, as in the answer."""
    clean = [best for best in rows if best.output_dbm is not None]
    alike = [
        b for b in clean if Condition.of(b).without(*BIAS_AXES) == Condition.of(clean[0]).without(*BIAS_AXES)
    ]
    return max(alike, key=lambda best: (-len(best.unjudged), merit_dbm(best)), default=None)


def _condition(run: Run, slug: str | None) -> Condition | None:
    """The one that was asked for, the one that is being measured, or the answer's."""
    conditions = {condition.slug: condition for condition in tables.conditions(run)}
    if slug in conditions:
        return conditions[slug]
    if run.status == "unfinished" and (placed := [point for point in run.analyze() if point.scheme]):
        return Condition.of(placed[-1])
    leader = _leader(run.best)
    return Condition.of(leader) if leader else next(iter(conditions.values()), None)


def _nearest_point(curves: dict[CurveKey, list[Point]], best: Best) -> int:
    """To the row's highest clean power from below, or else the lowest on its curve."""
    own = curves[CurveKey.of(best)]
    level_dbm = min(point.level_dbm for point in own) if best.level_dbm is None else best.level_dbm

    def distance(point: Point) -> tuple[bool, bool, float]:
        over_db = point.level_dbm - level_dbm
        return bool(point.problem), over_db > 1e-9, abs(over_db)

    return min(own, key=distance).index


def _movable_limits(run: Run, condition: Condition) -> list[dict[str, Any]]:
    """Also those that are dropped. One modulation's entry in a table of EVM limits cannot be dropped."""
    limits, movable = run.plan.limits, []
    for name in ("evm", "aclr"):
        in_table = isinstance(getattr(limits, f"{name}_db"), dict)
        movable.append(
            {
                "chart": name,
                "words": LIMITS[name].words,
                "key": f"limits.{name}_db" + (f".{condition.modulation}" if in_table else ""),
                "value_db": limits.bounds(condition.modulation).get(name),
                "droppable": not in_table,
            }
        )
    return movable


def _command(log: Path, overrides: Sequence[str]) -> str:
    """To be pasted into a shell, in the folder where the viewer was started."""
    name = str(log)
    with contextlib.suppress(OSError, ValueError):
        name = str(log.relative_to(Path.cwd()))
    changes = (word for override in overrides for word in ("--set", override))
    return shlex.join(["testbed", "analyze", f"./{name}" if name.startswith("-") else name, *changes])


def _limit_in_sight(rows: Rows) -> Rows:
    """With its last column, what limits each scheme, moved up: half a screen may not hold every column."""
    heads, *cells = ([*row[:3], row[-1], *row[3:-1]] for row in (rows.heads, *rows.rows))
    return Rows(rows.title, heads, list(cells))


def _probe_rows(run: Run) -> Rows:
    rows: list[Sequence[str]] = []
    try:
        for probe in run.probes:
            levels = map(number, (probe.input_dbm, probe.output_dbm, probe.meter_dbm))
            rows.append([probe.time, f"{probe.frequency_hz / 1e6:g}", *levels, probe.problem or ""])
    except (DamagedError, KeyError) as error:
        rows.append(["-"] * 5 + [str(error)])
    return Rows("Probes", ["Time", "MHz", "In, dBm", "Out, dBm", "Sensor, dBm", "Note"], rows)


def _neighbours(point: Point, points: Sequence[Point]) -> dict[str, int | None]:
    """The points at the next level down and up the same curve."""
    own = by_curve(points).get(CurveKey.of(point), [])
    order = [each.index for each in sorted(own, key=lambda each: (each.level_dbm, each.index))]
    if point.index not in order:
        return {"lower": None, "higher": None}
    padded = [None, *order, None]
    place = padded.index(point.index)
    return {"lower": padded[place - 1], "higher": padded[place + 1]}


def _text(value: object) -> str:
    return "-" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)


def _transcript(log: FollowedLog, index: int) -> str:
    try:
        lines = Log(log.path).read(Log.name_of("points", index), skip=_SAMPLES).get("transcript")
    except DamagedError as error:
        return str(error)
    return "\n".join(map(str, lines)) if isinstance(lines, list) else ""


class Answers:
    def __init__(self, logs: Sequence[FollowedLog]) -> None:
        self._logs = logs
        self._inside = lru_cache(maxsize=3)(self._look_inside)

    def to(self, text: str) -> dict[str, Any]:
        try:
            question = Question.model_validate_json(text)
            if max([question.log, *(log for log, _ in question.points)]) >= len(self._logs):
                raise ValueError("there is no such log")
            return {"sweep": self._sweep, "points": self._points, "trace": self._trace}[question.about](
                question
            )
        except Exception as error:  # it is shown on the page, and the viewer goes on
            return {"error": why(error)}

    def _beside(self, question: Question) -> list[Run]:
        """The other logs, under the same limits where their plans can take them."""
        runs = []
        for log in self._logs if question.others else ():
            if log is not self._logs[question.log] and log.points:
                try:
                    runs.append(log.judged(question.overrides))
                except ValueError:
                    runs.append(log.judged(()))
        return sorted(runs, key=lambda run: run.started)

    def _sweep(self, question: Question) -> dict[str, Any]:
        log = self._logs[question.log]
        run = log.judged(question.overrides)
        answer = headline.answer(run)
        found: dict[str, Any] = {
            # An older log's stored results lack what tells a tie, however long its frame.
            "answer": _NO_TIE.sub("", answer) if log.unchecked else answer,
            "unfinished": run.status == "unfinished",
            "provisional": bool(log.unchecked),
            "cautions": tables.cautions(run),
            "command": _command(log.path, question.overrides),
            "lost": [point.index for point in run.analyze() if point.problem],
            "conditions": [[each.slug, tables.title_of(run, each)] for each in tables.conditions(run)],
        }
        if question.every_point:
            found["every_point"] = vars(tables.point_rows(run))
            found["probes"] = vars(_probe_rows(run))
        if (condition := _condition(run, question.condition)) is None:
            return found
        rows, curves = under(condition, run.best), by_curve(run.analyze())
        more = (tables.tried_rows(run, condition), tables.equal_power_rows(run, condition))
        judged = run.plan.limits.bounds(condition.modulation)
        return found | {
            "condition": condition.slug,
            "limits": _movable_limits(run, condition),
            "charts": list(map(plain_chart, sweep_charts([*self._beside(question), run], condition))),
            "binding": max(judged, key=lambda name: sum(b.limited_by == name for b in rows), default="evm"),
            "best": vars(_limit_in_sight(tables.best_rows(run, condition))),
            "best_points": [_nearest_point(curves, best) for best in rows],
            "first_point": _nearest_point(curves, _leader(rows) or rows[0]),
            "notes": [*tables.advice(run, condition), tables.costs_note(run), tables.tie_note(run)],
            "tables": [vars(each) for each in more if each],
        }

    def _look_inside(self, number: int, index: int, _: object) -> Inside:
        """The last argument only tells the cache when the point may have changed."""
        return look_inside(self._logs[number].holding(index), index)

    def _insides(self, question: Question) -> list[Inside]:
        return [self._inside(log, index, self._logs[log].version_of(index)) for log, index in question.points]

    def _about(self, number: int, inside: Inside, question: Question) -> dict[str, Any]:
        log, point = self._logs[number], inside.point
        limits, points = inside.run.plan.limits, [point]
        with contextlib.suppress(ValueError):  # a limit that was refused is told beside the answer
            run = log.judged(question.overrides)
            limits, points = run.plan.limits, run.analyze()
        # Some warnings need the whole sweep.
        of_sweep = [text for each in points if each.index == point.index for text in each.warnings]
        values = {key: value for key, value in point.row().items() if isinstance(value, int | float | str)}
        return {
            "log": number,
            "index": point.index,
            "setting": str(point.setting) if point.scheme else "",
            "problem": point.problem,
            "warnings": list(dict.fromkeys([*point.warnings, *of_sweep])),
            "figures": [
                [words, f"{value:.2f} {unit}"]
                for words, name, unit in _FIGURES
                if (value := getattr(point, name)) is not None
            ],
            "margins": margins_of(point, limits),
            "estimates": {key: _text(value) for key, value in point.estimates.items()},
            "results": {key: _text(value) for key, value in values.items()},
            "transcript": _transcript(log, point.index),
            **_neighbours(point, points),
        }

    def _points(self, question: Question) -> dict[str, Any]:
        insides = self._insides(question)
        numbers = (number for number, _ in question.points)
        return {
            "points": [self._about(*pair, question) for pair in zip(numbers, insides, strict=True)],
            "charts": list(map(plain_chart, point_charts(insides))),
        }

    def _trace(self, question: Question) -> dict[str, Any]:
        charts = {chart.name: chart for chart in point_charts(self._insides(question))}
        return plain_chart(charts[question.chart], question.window)
