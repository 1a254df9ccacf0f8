"""Draws a figure's description with matplotlib.

Margins and labels are fixed and only the legend is measured, since an automatic layout draws everything twice.
"""

import base64
import io
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis as Ruler
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator
from matplotlib.transforms import ScaledTranslation

from captures.atomic import atomic_write, refuse_overwrite
from testbed.figures.description import (
    GREY,
    Axis,
    Band,
    Chart,
    Dots,
    ErrorBars,
    Level,
    Line,
    Look,
    Mark,
    Panel,
    Trace,
)
from testbed.offline.tables import MODES, printable
from waveforms.arrays import Real

_STYLE: Any = {
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.autolayout": False,
    "figure.constrained_layout.use": False,
    "grid.color": "#e3e3e3",
    "legend.fontsize": 8,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "frfdm",
    "text.parse_math": False,  # names are users' text
    "text.usetex": False,
}
_NARROW_IN, _WIDE_IN, _PANEL_IN = 5.6, 11.0, 3.0
_LEFT_IN, _RIGHT_IN, _BELOW_IN, _ABOVE_IN, _TITLE_IN = 0.78, 0.18, 0.5, 0.12, 0.22
_LABEL_IN = 0.2  # of the left margin; the rest is the ticks'
_LARGEST_SQUARE_IN, _SQUARES_A_ROW = 2.2, 6
_CROWD = 4000  # dots, which would run together at their full size
_MOST_SAMPLES = 2000  # of a trace
_LONGEST_LABEL = 48  # characters on a line of a legend
_LETTER_IN, _HANDLE_IN = 0.066, 0.5  # of a legend's entry, at most


class Drawing(Figure):
    """A matplotlib figure that keeps its style wherever it is saved, and that a notebook shows without pyplot."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with rc_context(_STYLE):
            super().savefig(*args, **kwargs)

    def save(self, path: Path, force: bool) -> None:
        """In the format that the suffix names."""
        refuse_overwrite(path, force)
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(path) as temporary:
            self.savefig(temporary, format=path.suffix[1:], dpi=300)

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()

    def data_url(self) -> str:
        buffer = io.BytesIO()
        self.savefig(buffer, format="svg", dpi=150, metadata={"Date": None})
        return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def _style_of(look: Look) -> dict[str, Any]:
    return {
        "color": look.colour,
        "alpha": look.opacity,
        "linestyle": look.line,
        "linewidth": look.width_pt,
        "marker": look.marker,
        "markersize": look.size_pt,
        "markerfacecolor": look.colour if not look.hollow else "none" if look.line == "none" else "white",
    }


def _placed(x: Real, axis: Axis) -> Any:
    return (x * 1e6).astype("datetime64[us]") if axis.scale == "time" else x


def _draw_trace(axes: Axes, trace: Trace) -> None:
    """Thinned anew for each view, so that a close one has every sample."""
    (line,) = axes.plot(*trace.within(most=_MOST_SAMPLES), **_style_of(trace.look))

    def thin(_: Axes) -> None:
        low, high = sorted(axes.get_xlim())
        line.set_data(*trace.within(low, high, _MOST_SAMPLES))

    axes.callbacks.connect("xlim_changed", thin)


def _draw_mark(axes: Axes, mark: Mark, x: Axis) -> None:
    style, look = _style_of(mark.look), mark.look
    match mark:
        case Line():
            axes.plot(_placed(mark.x, x), mark.y, markevery=0.2 if mark.dense else None, **style)
        case Dots():
            style["markersize"] *= 0.6 if len(mark.x) > _CROWD else 1
            axes.plot(mark.x, mark.y, markeredgewidth=0, rasterized=True, **style)
        case Trace():
            _draw_trace(axes, mark)
        case ErrorBars():
            bars: dict[str, Any] = {"fmt": "none", "ecolor": look.colour, "capsize": 2, "elinewidth": 1}
            axes.errorbar(_placed(mark.x, x), mark.y, mark.error, lolims=np.array(mark.lower_bound), **bars)
        case Band():
            axes.axvspan(mark.low, mark.high, color=look.colour, zorder=0, linewidth=0)
        case Level():
            axes.axhline(mark.y, **style)


def _set_ticks(ruler: Ruler, axis: Axis, small: bool) -> None:
    if axis.scale == "log":
        low, high = ruler.get_view_interval()
        ruler.set_major_locator(LogLocator(subs=(1.0,) if high > 30 * low else (1.0, 2.0, 5.0)))
        ruler.set_minor_locator(NullLocator())
        ruler.set_major_formatter(
            FuncFormatter(
                lambda value, _: f"{value:g}" if value >= 0.01 else f"{value:.1e}".replace(".0e", "e")
            )
        )
    elif axis.scale == "time":
        locator = AutoDateLocator()  # type: ignore[no-untyped-call]
        ruler.set_major_locator(locator)
        ruler.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    else:
        whole = small or axis.scale == "integer"
        ruler.set_major_locator(MaxNLocator(4 if small else 8, steps=[1, 2, 5, 10], integer=whole))


def _draw_panel(axes: Axes, panel: Panel, small: bool) -> None:
    for mark in panel.marks:
        _draw_mark(axes, mark, panel.x)
    for name, ruler, axis in (("x", axes.xaxis, panel.x), ("y", axes.yaxis, panel.y)):
        if axis.scale == "log":
            axes.set(**{f"{name}scale": "log"})
        if axis.range:
            axes.set(**{f"{name}lim": axis.range})
        ruler.set_label_text(axis.label)
        _set_ticks(ruler, axis, small)
    inches = axes.figure.dpi_scale_trans
    beside = ScaledTranslation(-0.28 if small else _LABEL_IN - _LEFT_IN, 0, inches)
    axes.yaxis.set_label_coords(0, 0.5, axes.transAxes + beside)
    axes.xaxis.set_label_coords(0.5, 0, axes.transAxes + ScaledTranslation(0, -0.27, inches))
    axes.tick_params(labelsize=_STYLE["font.size"])
    if panel.equal:
        axes.set_aspect("equal")
    if panel.title:
        lines = [textwrap.fill(line, 30) for line in panel.title.split("\n")] if small else [panel.title]
        # With a height given, matplotlib does not measure the ticks to find one.
        axes.set_title(printable("\n".join(lines)), fontsize=7.5 if small else 10, y=1.0)


def _add_legend(figure: Figure, chart: Chart, beside: bool) -> tuple[float, float]:
    """Gives the inches that it takes on the right and on top."""
    if not chart.legend:
        return 0.0, 0.0
    labels = [textwrap.fill(printable(key.label), _LONGEST_LABEL) for key in chart.legend]
    handles = [Line2D([], [], **_style_of(key.look)) for key in chart.legend]
    entry_in = _HANDLE_IN + _LETTER_IN * min(max(map(len, labels)), _LONGEST_LABEL)
    columns = 1 if beside else max(int((figure.get_figwidth() + 0.5) / entry_in), 1)
    legend = figure.legend(
        handles, labels, loc="center right" if beside else "upper center", ncols=columns, columnspacing=1.2
    )
    box = legend.get_window_extent(RendererAgg(1, 1, figure.dpi))  # type: ignore[no-untyped-call]
    if beside:
        figure.set_figheight(max(figure.get_figheight(), box.height / figure.dpi + 0.3))
        return box.width / figure.dpi + 0.05, 0.0
    return 0.0, box.height / figure.dpi + 0.03


def _in_a_row(figure: Figure, chart: Chart) -> list[Axes]:
    count = len(chart.panels)
    wide = chart.wide or count > 1
    above_in = _ABOVE_IN + (_TITLE_IN if any(panel.title for panel in chart.panels) else 0.0)
    figure.set_size_inches(_WIDE_IN if wide else _NARROW_IN, _PANEL_IN + above_in + (0.1 if wide else 0.4))
    right_in, top_in = _add_legend(figure, chart, beside=wide and count < 3)
    figure.set_figheight(figure.get_figheight() + top_in)
    width, height = figure.get_size_inches()
    each_in = (width - right_in) / count
    size = (each_in - _LEFT_IN - _RIGHT_IN) / width, (height - top_in - above_in - _BELOW_IN) / height
    return [
        figure.add_axes(((n * each_in + _LEFT_IN) / width, _BELOW_IN / height, *size)) for n in range(count)
    ]


def _in_squares(figure: Figure, count: int) -> list[Axes]:
    rows = -(-count // _SQUARES_A_ROW)
    columns = -(-count // rows)
    width = _WIDE_IN if columns > 2 else _NARROW_IN
    side_in = min((width - 0.2) / columns - 0.45, _LARGEST_SQUARE_IN)
    across_in, down_in = side_in + 0.45, side_in + 1.0
    height, left_in = rows * down_in, (width - columns * across_in) / 2 + 0.42
    figure.set_size_inches(width, height)
    corners = [
        (left_in + n % columns * across_in, height - (n // columns + 1) * down_in + 0.5) for n in range(count)
    ]
    return [figure.add_axes((x / width, y / height, side_in / width, side_in / height)) for x, y in corners]


def draw(chart: Chart, mode: str) -> Drawing:
    """It says so if it is not from hardware, since it may be taken out of its page."""
    small = chart.panels[0].equal and not chart.legend
    with rc_context(_STYLE):
        figure = Drawing()
        places = _in_squares(figure, len(chart.panels)) if small else _in_a_row(figure, chart)
        for axes, panel in zip(places, chart.panels, strict=True):
            _draw_panel(axes, panel, small)
            if small and axes.get_position().x0 > places[0].get_position().x0 + 0.01:
                axes.set_ylabel("")
        if mode in MODES:
            figure.text(0.995, 0.005, mode, ha="right", va="bottom", color=GREY, fontsize=7)
    return figure
