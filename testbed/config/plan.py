"""The plan file: what to play, at which levels, and how to judge it."""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from calibration.models import BUILT_IN, load_model
from testbed.config import plugins
from testbed.config.axes import AXES, AXIS, SWEEP_ORDER, Axis, Setting
from testbed.config.limits import Limits as Limits
from testbed.config.predistortion import Predistortion
from testbed.config.reading import Table, Tree, nearest, resolve, set_key, split_override, validate
from waveforms.arrays import Complex
from waveforms.frame import Frame, FrameFormat, SideInformation, build_frame
from waveforms.numerology import Numerology
from waveforms.receiver.equaliser import Equaliser
from waveforms.schemes import SCHEMES, PhaseScheme, Scheme
from waveforms.schemes.base import unknown
from waveforms.schemes.checking import SchemeError, check_scheme, place_of
from waveforms.spectrum import Channels

MAX_POINTS = 50_000
ALL_SCHEMES = ["ofdm", "clipping", "slm", "pts", "da-frfdm", "da-frfdm-exhaustive"]


def _as_list(value: Any) -> Any:
    """One value, a list, or {start, stop, step} with the stop included."""
    if not isinstance(value, dict):
        return value if isinstance(value, list) else [value]
    for key in set(value) - {"start", "stop", "step"}:
        raise ValueError(f"unknown key {key}; {nearest(key, ['start', 'stop', 'step'])}")
    start, stop, step = numbers = [value.get(key, math.nan) for key in ("start", "stop", "step")]
    if not all(type(x) in (int, float) and math.isfinite(x) for x in numbers) or step <= 0 or stop < start:
        raise ValueError("a range is {start = …, stop = …, step = …}, and rises by a step above 0")
    if (steps := (stop - start) / step) > MAX_POINTS:
        raise ValueError(f"the range has {steps:.3g} steps; the limit is {MAX_POINTS:,}")
    return [round(start + i * step, 9) for i in range(math.floor(steps + 1e-9) + 1)]


def _names(value: Any) -> Any:
    items = value.split(",") if isinstance(value, str) else value
    return (
        [plugins.tidy_name(v) if isinstance(v, str) else v for v in items]
        if isinstance(items, list)
        else items
    )


def _distinct(values: list[Any]) -> list[Any]:
    if not values or len(set(values)) < len(values):
        raise ValueError("needs at least one value, and none twice")
    return values


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


Names = Annotated[list[str], BeforeValidator(_names), AfterValidator(_distinct)]
_Listed = BeforeValidator(_as_list), AfterValidator(_distinct)
Levels = Annotated[list[Annotated[float, Field(ge=-200, le=100)]], _Listed[0], _Listed[1]]
Carriers = Annotated[list[Annotated[float, Field(ge=1e3, le=1e12)]], _Listed[0], _Listed[1]]
Positives = Annotated[list[Annotated[float, Field(gt=0, le=1000)]], _Listed[0], _Listed[1]]


class Payload(Table):
    seed: int = Field(default=1, ge=0)
    blocks: int = Field(default=200, ge=1)


class Waveform(Table):
    subcarriers: int = 64
    cp: int = 10
    overlap: int = 6
    oversampling: int = 10
    symbol_duration_s: float = 128e-6
    guard: int = 0
    nulls: list[int] = []
    side_information: Annotated[SideInformation, BeforeValidator(_lower)] = "known"
    pilot_interval: int = Field(default=16, ge=1, le=64)

    @property
    def numerology(self) -> Numerology:
        return Numerology(**self.model_dump(exclude={"side_information", "pilot_interval"}))


class Sweep(Table):
    schemes: Names = ALL_SCHEMES
    modulations: Names = ["64qam"]
    frequencies_hz: Carriers
    input_dbm: Levels | None = None
    output_dbm: Levels | None = None
    predistortion: Annotated[list[bool], _Listed[0], _Listed[1]] = [False]
    repeats: int = Field(default=1, ge=1)
    drain_v: Positives | None = None
    quiescent_a: Positives | None = None

    @model_validator(mode="after")
    def _one_kind_of_level(self) -> Self:
        if (self.input_dbm is None) == (self.output_dbm is None):
            raise ValueError("give either input_dbm or output_dbm")
        if (count := math.prod(len(self.values_of(axis)) for axis in AXES)) > MAX_POINTS:
            raise ValueError(f"this makes {count:,} points; the limit is {MAX_POINTS:,}")
        return self

    @property
    def swept(self) -> Literal["input", "output"]:
        return "output" if self.input_dbm is None else "input"

    @property
    def levels_dbm(self) -> list[float]:
        return self.input_dbm or self.output_dbm or []

    @property
    def repeat_numbers(self) -> range:
        return range(self.repeats)

    def values_of(self, axis: Axis) -> Sequence[Any]:
        return getattr(self, axis.sweep_key) or [None]

    def top_input_dbm(self, gain_db: float) -> float:
        """The highest drive. For output targets it is the linear estimate; the servo checks each of its steps."""
        return max(self.levels_dbm) - (gain_db if self.swept == "output" else 0.0)


class Capturing(Table):
    settle_s: float = Field(default=0.0, ge=0, le=3600)
    averages: int = Field(default=1, ge=1, le=1000)
    headroom_db: float = Field(default=3.0, ge=0, le=30)


class Analysis(Table):
    equaliser: Annotated[Equaliser, BeforeValidator(_lower)] = "one-tap"
    tracking: bool = True
    spacing: float = Field(default=1.25, ge=1)
    bandwidth_hz: float | None = Field(default=None, gt=0)
    segment: int | None = Field(default=None, ge=64, le=2**22)
    noise_correction: bool | None = None  # None is off, as in logs from before it

    def channels(self, numerology: Numerology) -> Channels:
        bandwidth_hz = self.bandwidth_hz or numerology.bandwidth_hz
        return Channels(bandwidth_hz, self.spacing * bandwidth_hz, numerology.centre_hz)


class Variant(Table, extra="allow"):
    """A ``[schemes.NAME]`` table. Its other keys are the scheme's own options."""

    type: Annotated[str, AfterValidator(plugins.tidy_name)] | None = None
    model: str | None = None
    back_off_db: float | None = Field(default=None, ge=-10, le=40)

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.model is None) != (self.back_off_db is None):
            raise ValueError("choosing by predicted distortion needs both model and back_off_db")
        return self

    def amplifier(self, folder: Path) -> Callable[[Complex], Complex] | None:
        """The model's curve for unit-power samples whose linear output would be back_off_db under saturation."""
        if self.model is None or self.back_off_db is None:
            return None
        model = load_model(self.model if self.model in BUILT_IN else resolve(self.model, folder))
        return model.rated(gain_db=0.0, saturation_dbm=self.back_off_db).static


def load_scheme(reference: str, folder: Path) -> type[Scheme]:
    if not plugins.is_plug_in(reference, plugins.SCHEMES):
        raise unknown("scheme", reference, [*SCHEMES, "file", *plugins.entry_points(plugins.SCHEMES)])
    found = plugins.load_class(reference, plugins.SCHEMES, folder)
    if not issubclass(found, Scheme):
        raise ValueError(
            f"{place_of(found)}: a scheme derives from waveforms.PhaseScheme or waveforms.Scheme"
        )
    return found


class FileTable(Table):
    """The keys of a ``[schemes.NAME]`` table whose type is "file"."""

    path: str
    bandwidth_hz: float = Field(gt=0)
    rate_hz: float | None = Field(default=None, gt=0)
    channel: str | int | None = None
    format: Annotated[str | None, BeforeValidator(_lower)] = None
    carrier_hz: float | None = Field(default=None, gt=0)
    point: int | None = Field(default=None, ge=0)
    cfr_db: float | None = Field(default=None, ge=0, le=20)


class Plan(Table):
    name: str = "Waveform comparison"
    payload: Payload = Payload()
    waveform: Waveform = Waveform()
    sweep: Sweep
    schemes: dict[str, Variant] = {}
    limits: Limits = Limits()
    capture: Capturing = Capturing()
    analysis: Analysis = Analysis()
    predistortion: Predistortion = Predistortion()

    @model_validator(mode="after")
    def _can_be_built(self) -> Self:
        """As far as that takes no code or file of the user's, since a log's plan comes through here too."""
        for scheme, modulation in product([*self.sweep.schemes, *self.schemes], self.sweep.modulations):
            if self.is_file(scheme):
                self.file_table(scheme)
            if self.type_of(scheme) in SCHEMES:
                self.frame_format(scheme, modulation)
            else:
                self._format("ofdm", modulation, {}, None)
        for modulation in self.sweep.modulations:
            self.limits.bounds(modulation)
        self.predistortion.orders.terms(generalised=True)
        return self

    def require_schemes(self, folder: Path, source: object) -> None:
        """Load each of the user's schemes, and check it and its options."""
        for scheme, modulation in product(
            dict.fromkeys([*self.sweep.schemes, *self.schemes]), self.sweep.modulations
        ):
            if self.is_file(scheme) or self.type_of(scheme) in SCHEMES:
                continue
            try:
                scheme_class = self.scheme_class(scheme, folder)
                with plugins.blaming(scheme_class, SchemeError):
                    frame_format = self.frame_format(scheme, modulation, scheme_class)
                    check_scheme(frame_format.make_scheme(), frame_format.numerology.subcarriers, modulation)
            except ValueError as error:
                table = f"schemes.{scheme}: " if scheme in self.schemes else ""
                raise ValueError(f"{source}: {table}{error}") from error

    def type_of(self, scheme: str) -> str:
        return self.schemes.get(scheme, Variant()).type or scheme

    def is_file(self, scheme: str) -> bool:
        return self.type_of(scheme) == "file"

    @property
    def plug_in_schemes(self) -> list[str]:
        """The swept schemes that are a user's own class."""
        return [name for name in self.sweep.schemes if self.type_of(name) not in (*SCHEMES, "file")]

    def file_table(self, scheme: str) -> FileTable:
        keys = self.schemes.get(scheme, Variant()).model_dump(exclude={"type"}, exclude_none=True)
        return validate(FileTable, keys, f"schemes.{scheme}")

    def scheme_class(self, scheme: str, folder: Path) -> type[Scheme] | None:
        """None for a built-in scheme. For any other this runs the user's code."""
        reference = self.type_of(scheme)
        return None if reference in SCHEMES else load_scheme(reference, folder)

    def _format(
        self, name: str, modulation: str, options: dict[str, Any], scheme_class: type[Scheme] | None
    ) -> FrameFormat:
        return FrameFormat(
            scheme=name,
            modulation=modulation,
            blocks=self.payload.blocks,
            numerology=self.waveform.numerology,
            options=options,
            side_information=self.waveform.side_information,
            pilot_interval=self.waveform.pilot_interval,
            scheme_class=scheme_class,
        )

    def frame_format(
        self, scheme: str, modulation: str, scheme_class: type[Scheme] | None = None
    ) -> FrameFormat:
        name = scheme_class.name if scheme_class else self.type_of(scheme)
        return self._format(
            name, modulation, self.schemes.get(scheme, Variant()).model_extra or {}, scheme_class
        )

    def frame(self, scheme: str, modulation: str, folder: Path, *, training: bool = False) -> Frame:
        """The frame that is scored, or one with another payload for a predistorter to learn on."""
        if self.is_file(scheme):
            raise ValueError(
                f"schemes.{scheme} is a file, not a frame; `testbed convert` changes a file's format"
            )
        amplifier = self.schemes.get(scheme, Variant()).amplifier(folder)
        scheme_class, seed = self.scheme_class(scheme, folder), self.payload.seed + (2**32 if training else 0)
        if amplifier and scheme_class and not issubclass(scheme_class, PhaseScheme):
            raise ValueError(f"schemes.{scheme}.model: only a PhaseScheme can choose by predicted distortion")
        with plugins.blaming(scheme_class):
            frame = build_frame(self.frame_format(scheme, modulation, scheme_class), seed, amplifier)
            if not np.isfinite(frame.samples).all():
                raise ValueError("the frame holds NaN or infinite samples")
        return frame

    def settings(self) -> list[Setting]:
        """The points in order."""
        values = product(*(self.sweep.values_of(AXIS[name]) for name in SWEEP_ORDER))
        return [Setting(**dict(zip(SWEEP_ORDER, point, strict=True))) for point in values]


def single_frame_plan(scheme: str, modulation: str, blocks: int, seed: int, overrides: Iterable[str]) -> Plan:
    """For making one frame with a plan's keys. Its carrier and level mean nothing."""
    sweep = {"schemes": [scheme], "modulations": [modulation], "frequencies_hz": 1e9, "input_dbm": 0}
    tree: Tree = {"payload": {"seed": seed, "blocks": blocks}, "sweep": sweep}
    for keys, value in map(split_override, overrides):
        if keys[0] not in ("waveform", "schemes", "payload"):
            raise ValueError(
                f"--set {'.'.join(keys)}: a frame has only waveform.*, schemes.* and payload.* keys"
            )
        set_key(tree, keys, value)
    plan = validate(Plan, tree, "generate")
    plan.require_schemes(Path(), "generate")
    return plan
