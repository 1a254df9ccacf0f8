"""The highest clean power along a swept axis, and from run to run."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from testbed.config import axes
from testbed.config.axes import Condition, CurveKey, Series, under
from testbed.figures.description import Axis, Chart, ErrorBars, Mark, Panel, joined
from testbed.figures.looks import Pen, has_values, power_unit, scheme_keys
from testbed.figures.sweeps import Sweep
from testbed.offline.best import Best
from testbed.offline.run import Run
from testbed.offline.tables import conditions, title_of

MOST_CONDITIONS = 12  # with figures; every one has its table
_ARROW_DB = 0.2


def _clean_power(pen: Pen, x: Sequence[float], rows: Sequence[Best]) -> list[Mark]:
    line = pen.line(x, [row.output_dbm for row in rows])
    bounded = tuple(row.limited_by == "sweep" for row in rows)
    errors_db = np.array([row.output_high_dbm for row in rows], float) - line.y
    errors_db = np.where(bounded, _ARROW_DB, np.nan_to_num(errors_db))
    return [
        line,
        ErrorBars(line.x, line.y, errors_db, bounded, series=pen.name, scheme=pen.scheme, look=pen.look),
    ]


def _power_axis(rows: Sequence[Best]) -> Axis:
    return Axis("Highest clean power", power_unit(all(row.calibrated for row in rows)))


def _along(run: Run, rest: Condition, axis: axes.Axis) -> Chart:
    """Each scheme's highest clean power, and its efficiency there. ``rest`` holds the other axes' values."""
    name, _, unit = axis.title.partition(", ")
    title, x = f"Clean power against {name.lower()}", Axis(name, unit)
    clean = [
        row for row in run.best if Condition.of(row).without(axis) == rest and row.output_dbm is not None
    ]
    if not clean:
        return Chart(
            axis.name, title, f"No scheme has a clean power at any {name.lower()}: {title_of(run, rest)}."
        )
    clean.sort(key=lambda row: getattr(row, axis.name))
    powers, efficiencies = [], []
    for series in dict.fromkeys(CurveKey.of(row).untuned.series for row in clean):
        own = [row for row in clean if CurveKey.of(row).untuned.series == series]
        pen, values = Pen.of([run], series), [getattr(row, axis.name) for row in own]
        powers += _clean_power(pen, values, own)
        efficiencies.append(pen.line(values, [row.drain_efficiency_percent for row in own]))
    panels, what = [Panel(x, _power_axis(clean), tuple(powers))], "Highest clean power"
    if has_values(efficiencies):
        panels.append(Panel(x, Axis("Drain efficiency", "%"), tuple(efficiencies)))
        what += ", and drain efficiency there,"
    caption = f"{what} against {name.lower()}: {title_of(run, rest)}. An arrow marks a lower bound."
    return Chart(
        axis.name, title, caption, tuple(panels), scheme_keys([run], map(Series.of, clean)), wide=True
    )


def along_axes(run: Run) -> list[tuple[Condition, Chart]]:
    """For each axis that has a figure of its own and is swept, one for each setting of the other axes."""
    charts = []
    for axis in (axis for axis in axes.AXES if axis.title and len(run.plan.sweep.values_of(axis)) > 1):
        others = dict.fromkeys(condition.without(axis) for condition in conditions(run))
        charts += [(rest, _along(run, rest, axis)) for rest in list(others)[:MOST_CONDITIONS]]
    return charts


def overlay(runs: Sequence[Run], condition: Condition) -> Chart:
    sweep = Sweep(runs, condition)
    caption = f"All runs, {title_of(runs[-1], condition)}. Earlier ones are fainter with age."
    chart = joined("overlay", "All runs", [sweep.against_limit(which) for which in ("evm", "aclr")], caption)
    return replace(chart, wide=True)


def trend(runs: Sequence[Run], condition: Condition) -> Chart:
    title, where = "Highest clean power over time", title_of(runs[-1], condition)
    times_s, rows = defaultdict(list), defaultdict(list)
    for run in runs:
        for best in under(condition, run.best):
            if best.output_dbm is not None:
                series = Series.of(best)._replace(tuning=best.tuning and "best setting")
                times_s[series].append(datetime.fromisoformat(run.started).timestamp())
                rows[series].append(best)
    if not rows:
        return Chart("trend", title, f"No run has a clean power for {where}.")
    marks = [mark for key, own in rows.items() for mark in _clean_power(Pen.of(runs, key), times_s[key], own)]
    y = _power_axis([row for own in rows.values() for row in own])
    panel = Panel(Axis("Start of run", "UTC", "time"), y, tuple(marks))
    caption = f"{title}, {where}. An arrow marks a lower bound."
    return Chart("trend", title, caption, (panel,), scheme_keys(runs, rows), wide=True)
