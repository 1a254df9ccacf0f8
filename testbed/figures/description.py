"""What a figure shows, as plain data. The report and the viewer each draw it with a library of their own.

Every text is plain text, and may be a user's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from waveforms.arrays import Real

LIMIT, GREY = "#b00020", "#777777"


@dataclass(frozen=True)
class Look:
    colour: str = GREY
    marker: str = ""  # a letter of testbed/styles.py, or "_" for a short bar
    line: Literal["solid", "dashed", "dotted", "none"] = "solid"
    hollow: bool = False
    width_pt: float = 1.2
    size_pt: float = 3.5
    opacity: float = 1.0


@dataclass(frozen=True, eq=False, kw_only=True)
class _Mark:
    series: str = ""  # its name, under the pointer or in a legend
    scheme: str = ""  # the plan's name of the scheme that it belongs to, if any
    look: Look = Look()


@dataclass(frozen=True, eq=False)
class Line(_Mark):
    """A line, markers or both, as its look says. NaN leaves a gap."""

    x: Real
    y: Real
    points: tuple[int, ...] = ()  # of a sweep's curve: the index of the point behind each marker
    log: str = ""  # the path of the log that holds those points
    dense: bool = False  # too many values to give each a marker


@dataclass(frozen=True, eq=False)
class Dots(_Mark):
    x: Real
    y: Real


@dataclass(frozen=True, eq=False)
class Trace(_Mark):
    """Evenly spaced samples from x = 0, too many to draw at once."""

    step: float
    y: Real

    def within(self, low: float = -np.inf, high: float = np.inf, most: int = 4000) -> tuple[Real, Real]:
        """At most so many of the samples from ``low`` to ``high``: the highest and lowest of each stretch."""
        first = int(np.clip(np.floor(low / self.step), 0, len(self.y)))
        end = int(np.clip(np.ceil(high / self.step) + 1, first, len(self.y)))
        kept = np.arange(first, end)
        if len(kept) > most:
            width = -(-len(kept) // (most // 2))
            rows = np.pad(self.y[first:end], (0, -len(kept) % width), mode="edge").reshape(-1, width)
            extremes = np.stack([rows.argmin(axis=1), rows.argmax(axis=1)])
            kept = np.unique(kept[::width] + extremes)
        return kept * self.step, self.y[kept]


@dataclass(frozen=True, eq=False)
class ErrorBars(_Mark):
    """Bars of ± ``error`` about a line's values. A lower bound has an arrow of that length, upwards."""

    x: Real
    y: Real
    error: Real
    lower_bound: tuple[bool, ...]


@dataclass(frozen=True, eq=False)
class Band(_Mark):
    """A shaded range of x, behind everything else."""

    low: float
    high: float


@dataclass(frozen=True, eq=False)
class Level(_Mark):
    """A horizontal line, such as a limit."""

    y: float


Mark = Line | Dots | Trace | ErrorBars | Band | Level


@dataclass(frozen=True)
class Axis:
    name: str
    unit: str = ""
    scale: Literal["linear", "log", "integer", "time"] = "linear"  # a time is in seconds since 1970, UTC
    range: tuple[float, float] | None = None  # None fits the marks

    @property
    def label(self) -> str:
        return f"{self.name}, {self.unit}" if self.unit else self.name


@dataclass(frozen=True, eq=False)
class Panel:
    x: Axis
    y: Axis
    marks: tuple[Mark, ...]
    title: str = ""
    equal: bool = False  # a unit is as long on both axes


@dataclass(frozen=True)
class Key:
    """An entry of a legend."""

    label: str
    look: Look


@dataclass(frozen=True, eq=False)
class Chart:
    """One figure. Without panels it cannot be drawn, and its caption says why."""

    name: str  # a word that stays the same, for a file or a tab
    title: str
    caption: str
    panels: tuple[Panel, ...] = ()
    legend: tuple[Key, ...] = ()
    wide: bool = False  # takes a page's width even with one panel


def joined(name: str, title: str, charts: Sequence[Chart], caption: str | None = None) -> Chart:
    """The panels of several charts side by side, with one legend."""
    panels = tuple(panel for chart in charts for panel in chart.panels)
    if caption is None or not panels:
        caption = " ".join(dict.fromkeys(chart.caption for chart in charts))
    legend = tuple(dict.fromkeys(key for chart in charts for key in chart.legend))
    return Chart(name, title, caption, panels, legend)
