"""Figures of results against output power, and against time."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from testbed.config.axes import Axis, Condition, CurveKey, Series, by_curve, under
from testbed.offline.best import Best
from testbed.offline.curves import LIMITS
from testbed.offline.point import FLOOR_MARGIN_DB, Point
from testbed.offline.run import Run
from testbed.offline.tables import shown_points
from testbed.report.canvas import FLOOR, LIMIT, canvas, legend, look

_PLOTTED = {
    "evm": ("evm_db", "EVM, dB"),
    "aclr": ("aclr_db", "ACLR, dB"),
    "mask": ("mask_margin_db", "Mask margin, dB"),
}


def _draw(
    axes: Axes, run: Run, points: Sequence[Point], metric: str, title: str, **changes: Any
) -> list[Series]:
    """One curve a scheme. Returns those that had something to draw."""
    drawn = []
    for curve, own in by_curve(points).items():
        rows = sorted((p.input_dbm, p.output_dbm, v) for p in own if (v := getattr(p, metric)) is not None)
        if rows:
            axes.plot(
                *np.array(rows)[:, 1:].T,
                **look(run, curve.series.scheme, curve.series.predistorted) | changes,
            )
            drawn.append(curve.series)
    calibrated = all(point.calibrated for point in points)
    axes.set(xlabel="Output power, dBm" + ("" if calibrated else " (uncalibrated)"), ylabel=title)
    return drawn


def _quality(axes: Axes, run: Run, points: Sequence[Point], which: str) -> list[Series]:
    drawn = _draw(axes, run, points, *_PLOTTED[which])
    if points and (limit_db := run.plan.limits.bounds(points[0].modulation).get(which)) is not None:
        axes.axhline(limit_db, color=LIMIT, linewidth=1, label=f"limit, {limit_db:g} dB")
    return drawn


def _with_floor(run: Run, points: Sequence[Point], which: str) -> Figure | None:
    figure, (axes,) = canvas(run.mode)
    if not (drawn := _quality(axes, run, points, which)):
        return None
    # Without a calibration only the noise has been measured, and far under the curves it would pass for the floor.
    if all(point.floor_measured for point in points):
        field, name, shown = f"floor_{which}_db", "bench floor", list(points)
    else:
        field, name = f"noise_{which}_db", "receiver noise"
        shown = [
            p
            for p in points
            if abs((getattr(p, field) or 1e3) - (getattr(p, f"{which}_db") or 0.0)) < FLOOR_MARGIN_DB
        ]
    if marks := [(p.output_dbm, value_db) for p in shown if (value_db := getattr(p, field)) is not None]:
        axes.plot(*np.array(marks).T, "_", color=FLOOR, markersize=6, label=name)
    legend(axes, run, drawn)
    return figure


def evm(run: Run, points: Sequence[Point]) -> Figure | None:
    return _with_floor(run, points, "evm")


def aclr(run: Run, points: Sequence[Point]) -> Figure | None:
    return _with_floor(run, points, "aclr")


def mask(run: Run, points: Sequence[Point]) -> Figure | None:
    figure, (axes,) = canvas(run.mode)
    if not (drawn := _quality(axes, run, points, "mask")):
        return None
    legend(axes, run, drawn)
    return figure


def comparison(run: Run, points: Sequence[Point], best: Sequence[Best], which: str) -> Figure:
    """The metric whose limit binds, close up around it."""
    figure, (axes,) = canvas(run.mode, size=(9.5, 2.9))
    drawn = _quality(axes, run, points, which)
    marked = [row for row in best if getattr(row, LIMITS[which].metrics[0]) is not None]
    for row in marked:
        value_db = min(getattr(row, metric) for metric in LIMITS[which].metrics)
        colour = look(run, row.scheme)["color"]
        axes.plot(
            row.output_dbm or 0.0, value_db or 0.0, "o", color=colour, markerfacecolor="none", markersize=10
        )
    if marked and all(row.limited_by == which for row in marked):
        outputs = [row.output_dbm or 0.0 for row in marked]
        limit_db = run.plan.limits.bounds(marked[0].modulation)[which]
        axes.set(xlim=(min(outputs) - 1, max(outputs) + 1), ylim=(limit_db - 8, limit_db + 8))
    legend(axes, run, drawn, beside=True)
    return figure


def _simple(run: Run, points: Sequence[Point], metric: str, title: str) -> Figure | None:
    figure, (axes,) = canvas(run.mode)
    if not (drawn := _draw(axes, run, points, metric, title)):
        return None
    legend(axes, run, drawn)
    return figure


def efficiency(run: Run, points: Sequence[Point]) -> Figure | None:
    return _simple(run, points, "drain_efficiency_percent", "Drain efficiency, %")


def gain(run: Run, points: Sequence[Point]) -> Figure | None:
    return _simple(run, points, "gain_db", "Gain, dB")


def spread(run: Run, points: Sequence[Point]) -> Figure:
    figure, (alternate, occupied) = canvas(run.mode, columns=2, size=(11, 3.4))
    sides = [(point.alternate_lower_db, point.alternate_upper_db) for point in points]
    worse = [None if lower is None or upper is None else min(lower, upper) for lower, upper in sides]
    shown = [
        replace(p, alternate_lower_db=db, occupied_bandwidth_hz=(p.occupied_bandwidth_hz or 0.0) / 1e6)
        for p, db in zip(points, worse, strict=True)
    ]
    if not _draw(alternate, run, shown, "alternate_lower_db", "Alternate-channel ACLR, dB"):
        alternate.set_title("outside the captured band")
    legend(
        occupied,
        run,
        _draw(occupied, run, shown, "occupied_bandwidth_hz", "Occupied bandwidth, MHz"),
        beside=True,
    )
    return figure


def logarithmic(axes: Axes) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_formatter(
        FuncFormatter(lambda value, _: f"{value:g}" if value >= 0.01 else f"{value:.0e}")
    )
    axes.yaxis.set_minor_formatter(NullFormatter())


def errors(run: Run, points: Sequence[Point]) -> Figure | None:
    if not (points := [point for point in points if point.ber is not None or point.mse is not None]):
        return None
    figure, (axes,) = canvas(run.mode)
    if points[0].mse is not None:
        _draw(axes, run, points, "mse", "Mean squared error")
    else:
        _draw(
            axes, run, [replace(point, ber=point.ber or None) for point in points], "ber", "Bit error ratio"
        )
        bound = max((p.ber_high or 0.0 for p in points if not p.ber), default=3 / (points[0].bits or 1))
        axes.axhline(bound, color=FLOOR, linestyle=":", label="95 % bound for no errors")
        outputs = [point.output_dbm or 0.0 for point in points]
        axes.set(xlim=(min(outputs) - 0.5, max(outputs) + 0.5), ylim=(bound / 5, 1))
    logarithmic(axes)
    legend(axes, run, [Series.of(point) for point in points])
    return figure


def along(run: Run, rows: Sequence[Best], axis: Axis) -> Figure | None:
    """Each scheme's highest clean power, and its efficiency there, against a swept axis."""
    clean = sorted(
        (row for row in rows if row.output_dbm is not None), key=lambda row: getattr(row, axis.name)
    )
    if not clean:
        return None
    figure, (power, efficient) = canvas(run.mode, columns=2, size=(11, 3.2))
    drawn = list(dict.fromkeys(map(Series.of, clean)))
    for series in dict.fromkeys(CurveKey.of(row).untuned.series for row in clean):
        own = [row for row in clean if CurveKey.of(row).untuned.series == series]
        values, outputs = [getattr(row, axis.name) for row in own], [row.output_dbm or 0.0 for row in own]
        bounded = [row.limited_by == "sweep" for row in own]
        errors_db = [
            0.2 if row.limited_by == "sweep" else (row.output_high_dbm or dbm) - dbm
            for row, dbm in zip(own, outputs, strict=True)
        ]
        power.errorbar(
            values,
            outputs,
            errors_db,
            lolims=bounded,
            capsize=2,
            **look(run, series.scheme, series.predistorted),
        )
        efficient.plot(
            values,
            np.array([row.drain_efficiency_percent for row in own], float),
            **look(run, series.scheme, series.predistorted),
        )
    calibrated = all(row.calibrated for row in clean)
    power.set(
        xlabel=axis.title, ylabel="Highest clean power, dBm" + ("" if calibrated else " (uncalibrated)")
    )
    efficient.set(xlabel=axis.title, ylabel="Drain efficiency, %")
    legend(efficient, run, drawn, beside=True)
    return figure


def overlay(runs: Sequence[Run], condition: Condition) -> Figure:
    figure, panels = canvas(runs[-1].mode, columns=2, size=(11, 3.7))
    drawn = []
    for age, run in enumerate(runs):
        points = [point for point in shown_points(run, condition) if not point.problem]
        for axes, which in zip(panels, ("evm", "aclr"), strict=True):
            if run is runs[-1]:
                drawn = _quality(axes, run, points, which)
            else:
                _draw(
                    axes, runs[-1], points, f"{which}_db", "", marker="", alpha=0.25 + 0.4 * age / len(runs)
                )
    legend(panels[1], runs[-1], drawn, beside=True)
    return figure


def trend(runs: Sequence[Run], condition: Condition) -> Figure | None:
    series: dict[Series, list[tuple[datetime, float, float]]] = {}
    for run in runs:
        for best in under(condition, run.best):
            if best.output_dbm is not None:
                error_db = 0.0 if best.output_high_dbm is None else best.output_high_dbm - best.output_dbm
                row = datetime.fromisoformat(run.started), best.output_dbm, error_db
                series.setdefault(Series.of(best)._replace(tuning=best.tuning and "best setting"), []).append(
                    row
                )
    if not series:
        return None
    figure, (axes,) = canvas(runs[-1].mode, size=(11, 3.2))
    for key, rows in series.items():
        times, outputs, errors_db = zip(*rows, strict=True)
        axes.errorbar(times, outputs, errors_db, capsize=2, **look(runs[-1], key.scheme, key.predistorted))
    locator = AutoDateLocator()  # type: ignore[no-untyped-call]
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    axes.set(xlabel="Start of run, UTC", ylabel="Highest clean power, dBm")
    legend(axes, runs[-1], list(series), beside=True)
    return figure
