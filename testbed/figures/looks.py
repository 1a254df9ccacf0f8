"""The names, looks and legends that the figures share."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from testbed.config.axes import Series
from testbed.figures.description import Key, Line, Look, Mark
from testbed.offline.run import Run
from testbed.offline.tables import name_of
from testbed.styles import styles_of
from waveforms.arrays import Real


def look_of(runs: Sequence[Run], series: Series) -> Look:
    """The last run's schemes look as they do in its own figures."""
    schemes = [scheme for run in reversed(runs) for scheme in run.plan.sweep.schemes]
    style = styles_of([*schemes, series.scheme])[series.scheme]
    return Look(style.colour, style.marker, "dashed" if series.predistorted else "solid", series.predistorted)


@dataclass(frozen=True)
class Pen:
    """Draws the lines of one series."""

    name: str
    look: Look
    scheme: str = ""

    @classmethod
    def of(cls, runs: Sequence[Run], series: Series) -> Self:
        return cls(name_of(runs[-1], series), look_of(runs, series), series.scheme)

    @property
    def key(self) -> Key:
        return Key(self.name, self.look)

    def line(self, x: Sequence[float] | Real, y: Sequence[float | None] | Real, dense: bool = False) -> Line:
        y = np.array(y, float)
        y[np.isinf(y)] = np.nan
        return Line(np.array(x, float), y, dense=dense, series=self.name, scheme=self.scheme, look=self.look)

    def ring(self, x: float, y: float, meaning: str) -> Line:
        look = Look(self.look.colour, "o", "none", hollow=True, size_pt=10)
        return replace(self, name=f"{self.name}: {meaning}", look=look).line([x], [y])


def scheme_keys(runs: Sequence[Run], drawn: Iterable[Series]) -> tuple[Key, ...]:
    """One entry a scheme, and one for predistortion."""
    tunings, predistorted = defaultdict(set), False
    for series in drawn:
        tunings[series.scheme].add(series.tuning)
        predistorted |= series.predistorted
    keys = [
        Pen.of(runs, Series(scheme, False, own.pop() if len(own) == 1 else "best setting")).key
        for scheme, own in tunings.items()
    ]
    if predistorted:
        how = "direct predistortion" if runs[-1].plan.predistortion.direct else "predistortion"
        keys.append(Key(f"with {how}", Look(line="dashed")))
    return tuple(keys)


def keys_of(marks: Iterable[Mark]) -> tuple[Key, ...]:
    return tuple(dict.fromkeys(Key(mark.series, mark.look) for mark in marks))


def has_values(lines: Iterable[Line]) -> bool:
    return any(np.isfinite(line.y).any() for line in lines)


def power_unit(calibrated: bool) -> str:
    return "dBm" if calibrated else "dBm (uncalibrated)"
