"""A figure's description as JSON, for ``static/plot.js`` to draw."""

import base64
from dataclasses import replace
from typing import Any

import numpy as np

from testbed.figures.description import Axis, Band, Chart, Dots, ErrorBars, Level, Line, Mark, Panel, Trace
from waveforms.arrays import Real

Window = tuple[float, float]
_MOST_SAMPLES = 1500  # of a trace: two for each pixel of a wide plot
_CLOSE_UP = 400  # samples
_PADDING = 0.05


def _packed(values: Real) -> str:
    return base64.b64encode(np.asarray(values, "<f8").tobytes()).decode()


def _values(mark: Mark, window: Window) -> tuple[Real, Real]:
    """Its x and y. A band has no y, and a level no x."""
    if isinstance(mark, Band):
        return np.array([mark.low, mark.high]), np.empty(0)
    if isinstance(mark, Level):
        return np.empty(0), np.array([mark.y])
    if isinstance(mark, Trace):
        return mark.within(*window, most=_MOST_SAMPLES)
    return np.asarray(mark.x, float), np.asarray(mark.y, float)


def _fitted(axis: Axis, parts: list[Real]) -> Window:
    if axis.range:
        return float(axis.range[0]), float(axis.range[1])
    values = np.concatenate([np.empty(0), *parts])
    values = values[np.isfinite(values)]
    if axis.scale == "log":
        values = np.log10(values[values > 0])
    low, high = (float(values.min()), float(values.max())) if len(values) else (0.0, 1.0)
    padding = _PADDING * (high - low) if high - low > 1e-9 else 0.5
    low, high = low - padding, high + padding
    return (10**low, 10**high) if axis.scale == "log" else (low, high)


def _mark(mark: Mark, x: Real, y: Real) -> dict[str, Any]:
    plain = {
        "kind": type(mark).__name__,
        "series": mark.series,
        "scheme": mark.scheme,
        "look": vars(mark.look),
    }
    plain |= {"x": _packed(x), "y": _packed(y)}
    if isinstance(mark, Line):
        return plain | {"points": list(map(int, mark.points)), "log": mark.log, "dense": mark.dense}
    if isinstance(mark, ErrorBars):
        return plain | {"error": _packed(mark.error)}
    return plain | {"dense": isinstance(mark, Dots | Trace)}


def _panel(panel: Panel, window: Window | None) -> dict[str, Any]:
    """A whole trace is a solid block, so it is first shown around its highest peak."""
    x, whole = panel.x, None
    if traces := [mark for mark in panel.marks if isinstance(mark, Trace)]:
        whole = 0.0, max(trace.step * len(trace.y) for trace in traces)
        highest = max(traces, key=lambda trace: float(np.nanmax(trace.y)))
        step, first = highest.step, max(int(np.nanargmax(highest.y)) - _CLOSE_UP // 2, 0)
        x = replace(x, range=x.range or (first * step, (first + _CLOSE_UP) * step))
    values = [_values(mark, window or x.range or (-np.inf, np.inf)) for mark in panel.marks]
    axes = {
        name: vars(axis) | {"label": axis.label, "range": _fitted(axis, [pair[side] for pair in values])}
        for side, (name, axis) in enumerate((("x", x), ("y", panel.y)))
    }
    marks = [_mark(mark, *pair) for mark, pair in zip(panel.marks, values, strict=True)]
    return axes | {"marks": marks, "equal": panel.equal, "whole": whole}


def plain_chart(chart: Chart, window: Window | None = None) -> dict[str, Any]:
    """The viewer's charts have one panel, or none. ``window`` is the range of x that is wanted of a trace."""
    return {
        "name": chart.name,
        "title": chart.title,
        "caption": chart.caption,
        "legend": [{"label": key.label, "look": vars(key.look)} for key in chart.legend],
        "panel": _panel(chart.panels[0], window) if chart.panels else None,
    }
