"""The axes of a sweep, named once. The order of points, curves, tables, figures and ``compare`` follow."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self, TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Axis:
    name: str  # of the field in a ``Setting``, a ``Point`` and a ``Best``
    sweep_key: str  # the attribute of the plan's ``Sweep`` that lists its values
    # Within one condition, each series is a curve along the level, on which the repeats are pooled.
    role: Literal["series", "condition", "level", "repeat"]
    words: Callable[[Any], str]  # for a value; empty for one that goes without saying
    title: str = ""  # for a figure of the clean power along it


def _modulation_name(modulation: str) -> str:
    return modulation.upper().replace("QAM", "-QAM").replace("GAUSSIAN", "Gaussian").replace("PI/", "π/")


# In the order in which a point is described.
AXES = (
    Axis("scheme", "schemes", "series", str),
    Axis("tuning", "", "series", str),  # its values are each scheme's own
    Axis("modulation", "modulations", "condition", str),
    Axis("frequency_hz", "frequencies_hz", "condition", lambda hz: f"{hz / 1e6:g} MHz"),
    Axis("drain_v", "drain_v", "condition", lambda v: f"{v:g} V", "Drain voltage, V"),
    Axis("quiescent_a", "quiescent_a", "condition", lambda a: f"{a * 1e3:g} mA", "Quiescent current, A"),
    Axis("level_dbm", "levels_dbm", "level", lambda dbm: "" if math.isnan(dbm) else f"{dbm:zg} dBm"),
    Axis("predistorted", "predistortion", "series", lambda on: "predistorted" if on else ""),
    Axis("repeat", "repeat_numbers", "repeat", lambda number: f"repeat {number}" if number else ""),
)
AXIS = {axis.name: axis for axis in AXES}
SWEPT_AXES = tuple(axis for axis in AXES if axis.sweep_key)
# Slowest first, so that the bias changes least often. Waveforms alternate fastest, so that drift falls on all alike.
SWEEP_ORDER = (
    "repeat",
    "drain_v",
    "quiescent_a",
    "frequency_hz",
    "modulation",
    "level_dbm",
    "predistorted",
)
BIAS_AXES = (AXIS["drain_v"], AXIS["quiescent_a"])


def _words(item: object, axes: Iterable[Axis]) -> list[str]:
    values = ((axis, getattr(item, axis.name)) for axis in axes)
    return [text for axis, value in values if value is not None and (text := axis.words(value))]


def waveform_name(scheme: str, tuning: str | None) -> str:
    """Of what is played. Each setting of a tuned scheme is a waveform of its own."""
    return f"{scheme} ({tuning})" if tuning else scheme


@dataclass(frozen=True)
class Setting:
    """What makes one point of a run. An axis that the plan does not sweep is None, and as in the bench file."""

    scheme: str
    modulation: str
    frequency_hz: float
    predistorted: bool
    level_dbm: float
    repeat: int = 0
    kind: str = "sweep"  # or "search"
    drain_v: float | None = None
    quiescent_a: float | None = None
    tuning: str | None = None  # which of a tuned scheme's settings, as in "ratio=2.4"

    @property
    def waveform(self) -> str:
        return waveform_name(self.scheme, self.tuning)

    def __str__(self) -> str:
        return ", ".join(_words(self, AXES))

    @property
    def curve_words(self) -> str:
        return ", ".join(_words(self, (axis for axis in AXES if axis.role in ("series", "condition"))))

    @property
    def seed_text(self) -> str:
        """What a simulated point's noise follows from. Stored baselines rest on this very text."""
        names: tuple[str, ...] = (
            "scheme",
            "modulation",
            "frequency_hz",
            "predistorted",
            "level_dbm",
            "repeat",
            "kind",
        )
        names += ("tuning",) if self.tuning else ()
        return f"Setting({', '.join(f'{name}={getattr(self, name)!r}' for name in names)})"


class Series(NamedTuple):
    """One of the curves that share a figure, or a row of a table."""

    scheme: str
    predistorted: bool
    tuning: str | None = None

    @classmethod
    def of(cls, item: object) -> Self:
        return cls(**{axis.name: getattr(item, axis.name) for axis in AXES if axis.role == "series"})


class Condition(NamedTuple):
    """What the rows of one table, and the curves of one figure, have in common."""

    modulation: str
    frequency_hz: float
    drain_v: float | None
    quiescent_a: float | None

    @classmethod
    def of(cls, item: object) -> Self:
        return cls(**{axis.name: getattr(item, axis.name) for axis in AXES if axis.role == "condition"})

    def without(self, *axes: Axis) -> Self:
        blanks: dict[str, Any] = dict.fromkeys(axis.name for axis in axes)
        return self._replace(**blanks)

    def title(self, *, modulated: bool = True) -> str:
        rest = ", ".join(_words(self, (AXIS[name] for name in self._fields if name != "modulation")))
        return f"{_modulation_name(self.modulation)} at {rest}" if modulated else rest

    @property
    def slug(self) -> str:
        """For a file's name."""
        return "-".join(_words(self, map(AXIS.__getitem__, self._fields))).replace(" ", "").replace("/", "")


class CurveKey(NamedTuple):
    condition: Condition
    series: Series

    @classmethod
    def of(cls, item: object) -> Self:
        return cls(Condition.of(item), Series.of(item))

    @property
    def untuned(self) -> Self:
        """What a tuned scheme's settings have in common."""
        return self._replace(series=self.series._replace(tuning=None))

    def values(self) -> dict[str, Any]:
        return self.condition._asdict() | self.series._asdict()

    def flat(self) -> tuple[Any, ...]:
        """As ``group`` was released: four values, and then those of any other axes that are swept."""
        values = self.values()
        first = [values.pop(name) for name in ("scheme", "modulation", "frequency_hz", "predistorted")]
        return (*first, *(value for value in values.values() if value is not None))


def by_curve(items: Iterable[T]) -> dict[CurveKey, list[T]]:
    curves = defaultdict(list)
    for item in items:
        curves[CurveKey.of(item)].append(item)
    return dict(curves)


def carrier_and_bias(setting: Setting) -> Condition:
    """What the amplifier's gain depends on, so that a run probes afresh at each."""
    return Condition.of(setting).without(AXIS["modulation"])


def under(condition: Condition, items: Iterable[T]) -> list[T]:
    return [item for item in items if Condition.of(item) == condition]
