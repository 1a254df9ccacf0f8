"""Figures of results against output power. None of them reads a capture."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from operator import attrgetter

import numpy as np

from testbed.config.axes import Condition, Series, by_curve, under
from testbed.figures.description import GREY, LIMIT, Axis, Chart, Key, Level, Line, Look, Mark, Panel
from testbed.figures.looks import Pen, keys_of, look_of, power_unit, scheme_keys
from testbed.offline.curves import LIMITS
from testbed.offline.point import FLOOR_MARGIN_DB, Point
from testbed.offline.run import Run
from testbed.offline.tables import name_of, shown_points

Value = Callable[[Point], float | None]
_FAR_LIMIT_DB = 15.0
_OUTSIDE = "The {} channels lie outside the captured band."
# For each limit: the field of a point, its name, the figure's caption, and why there may be none.
_JUDGED = {
    "evm": ("evm_db", "EVM", "EVM against output power.", "No point has an EVM."),
    "aclr": ("aclr_db", "ACLR", "ACLR of the worse side against output power.", _OUTSIDE.format("adjacent")),
    "mask": (
        "mask_margin_db",
        "Mask margin",
        "The least margin to the mask, against output power.",
        "No mask was judged.",
    ),
}


def _alternate_db(point: Point) -> float | None:
    lower, upper = point.alternate_lower_db, point.alternate_upper_db
    return None if lower is None or upper is None else min(lower, upper)


class Sweep:
    """The curves of one condition. The limits, the floor and the rings are those of the last run."""

    def __init__(self, runs: Sequence[Run], condition: Condition) -> None:
        self._runs, self._condition = runs, condition
        self._best = under(condition, runs[-1].best)
        self._curves: list[tuple[Run, Series, Pen, list[Point]]] = []
        self.points: list[Point] = []  # the last run's that have metrics
        for age, run in enumerate(runs):
            self.points = [point for point in shown_points(run, condition) if not point.problem]
            for (_, series), own in by_curve(self.points).items():
                pen = Pen(name_of(run, series), look_of(runs, series), series.scheme)
                if age < len(runs) - 1:
                    faint = replace(pen.look, opacity=0.25 + 0.4 * age / len(runs), size_pt=2.5)
                    pen = replace(pen, name=f"{pen.name}, {run.path.name}", look=faint)
                own.sort(key=attrgetter("input_dbm", "output_dbm"))
                self._curves.append((run, series, pen, own))
        self._all = [point for *_, own in self._curves for point in own]
        self._x = Axis("Output power", power_unit(all(point.calibrated for point in self._all)))

    def _chart(self, name: str, value: Value, y: Axis, caption: str, why_not: str) -> Chart:
        """One line a curve."""
        lines, drawn = [], []
        for run, series, pen, own in self._curves:
            if having := [point for point in own if value(point) is not None]:
                line = pen.line([point.output_dbm or 0.0 for point in having], list(map(value, having)))
                lines.append(replace(line, points=tuple(point.index for point in having), log=str(run.path)))
                drawn.append(series)
        if not lines:
            return Chart(name, y.name, why_not if self._all else "No point has metrics.")
        legend = scheme_keys(self._runs, drawn)
        if any(line.look.opacity < 1 for line in lines):
            legend += (Key("other runs, fainter with age", Look(opacity=0.4)),)
        return Chart(name, y.name, caption, (Panel(self._x, y, tuple(lines)),), legend)

    def against_limit(self, which: str) -> Chart:
        """With the limit, and a ring at each scheme's highest clean power."""
        return _fitted(self._judged(which))

    def _judged(self, which: str) -> Chart:
        field, title, caption, why_not = _JUDGED[which]
        chart = self._chart(which, attrgetter(field), Axis(title, "dB"), caption, why_not)
        if not chart.panels:
            return chart
        # The last run's limits need have none for a modulation that only an earlier run has.
        plan, modulation = self._runs[-1].plan, self._condition.modulation
        bounds = plan.limits.bounds(modulation) if modulation in plan.sweep.modulations else {}
        if (limit_db := bounds.get(which)) is not None:
            limit = Level(limit_db, series=f"limit, {limit_db:g} dB", look=Look(LIMIT, width_pt=1))
            chart = _with(chart, [limit])
        rings = [
            Pen.of(self._runs, Series.of(best)).ring(best.output_dbm, min(values_db), "highest clean power")
            for best in self._best
            if best.output_dbm is not None
            and None not in (values_db := [getattr(best, metric) for metric in LIMITS[which].metrics])
        ]
        key = [Key("highest clean power", replace(rings[0].look, colour=GREY))] if rings else []
        return _with(chart, rings, key)

    def with_floor(self, which: str) -> Chart:
        """A floor far from every curve is told in words, so that the axes fit the curves."""
        chart = self._judged(which)
        if not (points := [point for point in self.points if LIMITS[which].measured_at(point)]):
            return _fitted(chart)
        measured = all(point.floor_measured for point in points)
        field, name = (
            (f"floor_{which}_db", "bench floor") if measured else (f"noise_{which}_db", "receiver noise")
        )
        rows = np.array([attrgetter("output_dbm", f"{which}_db", field)(point) for point in points], float)
        output_dbm, value_db, floor_db = rows[np.isfinite(rows[:, 2])].T
        better = LIMITS[which].better
        # Without a calibration only the noise has been measured, and far under a curve it would pass for the floor.
        beside_db = better * np.max(better * rows[:, 1]) if measured else value_db
        near = better * (floor_db - beside_db) < FLOOR_MARGIN_DB
        if near.any():
            pen = Pen(name, Look(marker="_", line="none", size_pt=6))
            chart = _with(chart, [pen.line(output_dbm[near], floor_db[near])])
        if measured and not near.all():
            ends = dict.fromkeys(f"{end:.0f}" for end in (floor_db[~near].min(), floor_db[~near].max()))
            where = "Where it is not drawn, the" if near.any() else "The"
            words = f" {where} bench's floor lies off the scale, at {' to '.join(ends)} dB."
            chart = replace(chart, caption=chart.caption + words)
        return _fitted(chart)

    def comparison(self) -> Chart:
        """The metric whose limit binds most often, or else the first that was judged, close up around the limit."""
        bounds = self._runs[-1].plan.limits.bounds(self._condition.modulation)
        judged = [name for name in bounds if any(name not in best.unjudged for best in self._best)]
        which = max(judged, key=lambda name: sum(b.limited_by == name for b in self._best), default="evm")
        chart = replace(self._judged(which), name="comparison", wide=True)
        clean = [best for best in self._best if best.output_dbm is not None]
        if not chart.panels or not clean:
            return _fitted(chart)
        chart = replace(chart, caption="Rings mark each scheme's highest clean power.")
        if all(best.limited_by == which for best in clean):
            outputs = [best.output_dbm or 0.0 for best in clean]
            return _ranged(
                chart, (min(outputs) - 1, max(outputs) + 1), (bounds[which] - 8, bounds[which] + 8)
            )
        return _fitted(chart)

    def errors(self) -> Chart:
        if any(point.mse is not None for point in self._all):
            y, caption = Axis("Mean squared error", scale="log"), "The symbols' error against output power."
            return self._chart(
                "errors", lambda point: point.mse or None, y, caption, "No symbol has an error."
            )
        counted = [point for point in self._all if point.ber is not None]
        y = Axis("Bit error ratio", scale="log")
        if not counted:
            return self._chart("errors", attrgetter("ber"), y, "", "No bit errors were counted.")
        bound = max((p.ber_high or 0.0 for p in counted if not p.ber), default=3 / (counted[0].bits or 1))
        chart = self._chart(
            "errors",
            lambda point: point.ber or None,
            y,
            "Errors against output power. A level without bit errors lies under the bound.",
            f"No point has a bit error, so the bit error ratio is under {bound:.1e} (95 % bound).",
        )
        if not chart.panels:
            return chart
        chart = _with(chart, [Level(bound, series="95 % bound for no errors", look=Look(line="dotted"))])
        outputs = [point.output_dbm or 0.0 for point in counted]
        ratios = [bound, *(point.ber for point in counted if point.ber)]
        return _ranged(
            chart, (min(outputs) - 0.5, max(outputs) + 0.5), (min(ratios) / 4, min(4 * max(ratios), 1))
        )

    def efficiency(self) -> Chart:
        return self._chart(
            "efficiency",
            attrgetter("drain_efficiency_percent"),
            Axis("Drain efficiency", "%"),
            "Drain efficiency against output power.",
            "There is no efficiency, since the drain's power was not measured.",
        )

    def gain(self) -> Chart:
        caption = "Mean gain against output power."
        return self._chart("gain", attrgetter("gain_db"), Axis("Gain", "dB"), caption, "No point has a gain.")

    def alternate(self) -> Chart:
        y, caption = Axis("Alternate-channel ACLR", "dB"), "ACLR at twice the spacing, worse side."
        return self._chart("alternate", _alternate_db, y, caption, _OUTSIDE.format("alternate"))

    def occupied(self) -> Chart:
        return self._chart(
            "occupied",
            lambda point: point.occupied_bandwidth_hz and point.occupied_bandwidth_hz / 1e6,
            Axis("Occupied bandwidth", "MHz"),
            "The occupied band holds 99 % of the power.",
            "No point has an occupied bandwidth.",
        )


def _with(chart: Chart, marks: Sequence[Line | Level], keys: Sequence[Key] | None = None) -> Chart:
    (panel,) = chart.panels
    together: tuple[Mark, ...] = (*panel.marks, *marks)
    legend = chart.legend + (keys_of(marks) if keys is None else tuple(keys))
    return replace(chart, panels=(replace(panel, marks=together),), legend=legend)


def _ranged(chart: Chart, x: tuple[float, float] | None, y: tuple[float, float]) -> Chart:
    (panel,) = chart.panels
    return replace(chart, panels=(replace(panel, x=replace(panel.x, range=x), y=replace(panel.y, range=y)),))


def _fitted(chart: Chart) -> Chart:
    """A limit far from every curve stays out of the first view, and is told in words."""
    marks = [mark for panel in chart.panels for mark in panel.marks]
    if not (limits := [mark for mark in marks if isinstance(mark, Level)]):
        return chart
    values_db = np.concatenate([mark.y for mark in marks if isinstance(mark, Line)])
    low, high = float(np.nanmin(values_db)), float(np.nanmax(values_db))
    if low - _FAR_LIMIT_DB < limits[0].y < high + _FAR_LIMIT_DB:
        return chart
    room = max(0.05 * (high - low), 0.5)
    return replace(
        _ranged(chart, None, (low - room, high + room)),
        caption=f"{chart.caption} The limit lies off the scale, at {limits[0].y:g} dB.",
        legend=tuple(key for key in chart.legend if key.label != limits[0].series),
    )


def sweep_charts(runs: Sequence[Run], condition: Condition) -> list[Chart]:
    """Always the same charts in the same order, of one panel or none. Earlier runs are fainter."""
    sweep = Sweep(runs, condition)
    return [
        sweep.with_floor("evm"),
        sweep.with_floor("aclr"),
        sweep.against_limit("mask"),
        sweep.errors(),
        sweep.efficiency(),
        sweep.gain(),
        sweep.alternate(),
        sweep.occupied(),
    ]
