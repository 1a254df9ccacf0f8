"""The figures that compare the schemes under one condition, in the order in which they are read."""

from collections.abc import Sequence
from dataclasses import replace

from testbed.config.axes import Condition, Series, by_curve
from testbed.figures import points as of_points
from testbed.figures.description import Axis, Chart, Key, Panel, joined
from testbed.figures.inside import look_inside
from testbed.figures.looks import Pen, scheme_keys
from testbed.figures.predistortion import before_and_after, learning_curves
from testbed.figures.shown import Shown, told_apart
from testbed.figures.spectra import spectrum
from testbed.figures.sweeps import Sweep
from testbed.offline.curves import Curve
from testbed.offline.point import Point
from testbed.offline.run import Run, playable_of
from testbed.offline.tables import common_power_dbm
from waveforms.metrics import ccdf

_MOST_PREDISTORTED = 8


def _block_ccdf(run: Run, points: Sequence[Point]) -> Chart:
    played = {point.waveform: Series(point.scheme, False, point.tuning) for point in points}
    lines = tuple(
        Pen.of([run], series).line(
            *ccdf(playable_of(run, name, points[0].modulation).block_papr_db), dense=True
        )
        for name, series in played.items()
    )
    panel = Panel(Axis("PAPR of a block", "dB"), Axis("Share of blocks", scale="log"), lines)
    caption = "Share of blocks at or above a PAPR, as sent. A file is cut into pieces of the same number of symbols."
    return Chart("ccdf", "CCDF of the PAPR", caption, (panel,), scheme_keys([run], played.values()))


def _overlaid(chart: Chart, shown: Sequence[Shown], which: str) -> Chart:
    """With a legend of one entry a scheme, and whatever is no point's curve."""
    if not chart.panels:
        return chart
    drawn = [Series.of(inside.point) for pen, inside in shown if pen.key in chart.legend]
    others: list[Key] = [key for key in chart.legend if key not in {pen.key for pen, _ in shown}]
    legend = (*scheme_keys([shown[0].inside.run], drawn), *others)
    return replace(chart, caption=f"{chart.caption} {which}", legend=legend)


def _constellations(shown: Sequence[Shown], which: str) -> Chart:
    """A panel each, to one scale."""
    chart = replace(of_points.constellation(shown), name="constellations")
    if not chart.panels:
        return chart
    (together,) = chart.panels
    panels = []
    for each in shown:
        point = each.inside.point
        for alone in of_points.constellation([each]).panels:
            title = f"{each.pen.name}\n{point.output_dbm:.1f} dBm, EVM {point.evm_db:.1f} dB"
            panels.append(replace(together, marks=alone.marks, title=title))
    return replace(chart, caption=f"{chart.caption} {which}", panels=tuple(panels), legend=())


def _amplifier(run: Run, points: Sequence[Point]) -> Chart:
    point = max(points, key=lambda p: (p.input_dbm or 0.0) + (p.papr_db or 0.0))
    charts = [
        replace(chart, panels=tuple(replace(panel, title=chart.title) for panel in chart.panels))
        for chart in of_points.am_curves(told_apart([look_inside(run, point.index, point)]))
    ]
    return joined(
        "am", "AM/AM and AM/PM", charts, "The amplifier's curves, from the capture with the highest peaks."
    )


def _highest_clean(run: Run, points: Sequence[Point]) -> Point:
    """Or the one that comes closest to the limits, if none meets them."""
    curve = Curve.of(points, run.plan.limits)
    if curve is None or not curve.bounds:
        return max(points, key=lambda point: point.output_dbm or 0.0)
    return curve.steps[int(curve.least_margins_db.argmax()) if curve.top is None else curve.top][0]


def _chosen(run: Run, condition: Condition, points: Sequence[Point]) -> tuple[list[Point], str]:
    """One point of each curve, and a sentence that says which. A run that chose its levels has no power in common."""
    curves = by_curve(points).values()
    if run.plan.sweep.chooses_levels or (aim_dbm := common_power_dbm(run, condition)) is None:
        chosen = [_highest_clean(run, own) for own in curves]
        where = "at its own highest clean point, or the nearest to being clean"
    else:
        chosen = [min(own, key=lambda point: abs((point.output_dbm or 0.0) - aim_dbm)) for own in curves]
        where = f"at its point nearest {aim_dbm:.1f} dBm"
    outputs_dbm = [point.output_dbm or 0.0 for point in chosen]
    ends = dict.fromkeys(f"{end:.1f}" for end in (min(outputs_dbm), max(outputs_dbm)))
    return chosen, f"Each scheme is shown {where}: {' to '.join(ends)} dBm out."


def _looked_into(run: Run, points: Sequence[Point]) -> tuple[list[Shown], list[Chart]]:
    """The points, and the figures of their predistortion. Only one capture is in memory at a time."""
    shown, learned = [], []
    charts: list[Chart] = []
    for point in points:
        inside = look_inside(run, point.index, point)
        shown.append(Shown(Pen.of([run], Series.of(point)), inside.without_samples()))
        wanted = point.predistorted and len(charts) < _MOST_PREDISTORTED
        if wanted and (chart := before_and_after(f"predistortion-{len(charts)}", inside)):
            charts.append(chart)
            learned.append(point)
    return shown, [*charts, learning_curves(run, learned)] if learned else []


def condition_charts(run: Run, condition: Condition) -> list[Chart]:
    """The comparison first. None at all if no point has metrics."""
    sweep = Sweep([run], condition)
    if not (points := sweep.points):
        return []
    chosen, which = _chosen(run, condition, points)
    shown, predistortion = _looked_into(run, chosen)
    return [
        sweep.comparison(),
        _block_ccdf(run, points),
        replace(_overlaid(spectrum(shown, overview=True), shown, which), name="spectra"),
        _constellations(shown, which),
        sweep.with_floor("evm"),
        sweep.with_floor("aclr"),
        *([sweep.against_limit("mask")] if run.plan.limits.mask else []),
        sweep.errors(),
        sweep.efficiency(),
        sweep.gain(),
        _overlaid(of_points.subcarriers(shown), shown, which),
        joined("spread", "Spectral spread", [sweep.occupied(), sweep.alternate()]),
        _amplifier(run, points),
        *predistortion,
    ]
