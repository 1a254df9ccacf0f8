"""The look that all of the report's figures share."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from testbed.config.axes import Series
from testbed.offline.run import Run
from testbed.offline.tables import MODES, name_of, printable
from testbed.styles import Style, styles_of

STYLE: Any = {
    "font.size": 9,
    "axes.grid": True,
    "grid.color": "#e3e3e3",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 3.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "svg.hashsalt": "frfdm",
    "text.parse_math": False,  # names are users' text
}
LIMIT, FLOOR = "#b00020", "#777777"
_LONG_NAME = 24  # three longer ones do not fit across a figure


def canvas(
    mode: str, columns: int = 1, rows: int = 1, size: tuple[float, float] = (5.6, 4.0)
) -> tuple[Figure, list[Axes]]:
    """A figure that says so if it is not from hardware, since it may be taken out of its page."""
    figure = Figure(figsize=size, layout="constrained")
    if mode in MODES:
        figure.text(0.995, 0.005, mode, ha="right", va="bottom", color=FLOOR, fontsize=7)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def style_in(run: Run, scheme: str) -> Style:
    return styles_of([*run.plan.sweep.schemes, scheme])[scheme]


def look(run: Run, scheme: str, predistorted: bool = False) -> dict[str, Any]:
    style = style_in(run, scheme)
    return {
        "color": style.colour,
        "marker": style.marker,
        "linestyle": "--" if predistorted else "-",
        "markerfacecolor": "white" if predistorted else style.colour,
    }


def legend(axes: Axes, run: Run, curves: Sequence[Series], beside: bool = False) -> None:
    """One entry a scheme, one for predistortion, and whatever else has a label; clear of the curves."""
    tunings = defaultdict(set)
    for series in curves:
        tunings[series.scheme].add(series.tuning)
    handles: list[Any] = [Line2D([], [], **look(run, scheme)) for scheme in tunings]
    names = [
        printable(name_of(run, Series(scheme, False, own.pop() if len(own) == 1 else "best setting")))
        for scheme, own in tunings.items()
    ]
    if any(series.predistorted for series in curves):
        handles.append(Line2D([], [], color=FLOOR, linestyle="--"))
        names.append("with direct predistortion" if run.plan.predistortion.direct else "with predistortion")
    others, other_names = axes.get_legend_handles_labels()
    placement: dict[str, Any] = {
        "loc": "lower center",
        "bbox_to_anchor": (0.5, 1.0),
        "ncols": 3 if max(map(len, names + other_names), default=0) <= _LONG_NAME else 2,
    }
    if beside:
        placement = {"loc": "center left", "bbox_to_anchor": (1.01, 0.5)}
    axes.legend([*handles, *others], [*names, *other_names], **placement)
