"""The plan file: what to play, at which levels, and how to judge it."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from testbed.config import plugins
from testbed.config.axes import AXIS, SWEEP_ORDER, SWEPT_AXES, Axis, Setting, waveform_name
from testbed.config.limits import Limits as Limits
from testbed.config.predistortion import Predistortion
from testbed.config.reading import Table, Tree, set_key, split_override, validate
from testbed.config.values import MAX_POINTS, as_list, lower_case
from testbed.config.variants import FileTable as FileTable
from testbed.config.variants import Variant
from testbed.config.variants import load_scheme as load_scheme
from waveforms.frame import Frame, FrameFormat, SideInformation, build_frame
from waveforms.numerology import Numerology
from waveforms.receiver.equaliser import Equaliser
from waveforms.schemes import SCHEMES, PhaseScheme, Scheme
from waveforms.schemes.checking import SchemeError, check_scheme
from waveforms.spectrum import Channels

ALL_SCHEMES = ["ofdm", "clipping", "slm", "pts", "da-frfdm", "da-frfdm-exhaustive"]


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


def _unless_dropped(value: Any) -> Any:
    return None if value is False else value


Names = Annotated[list[str], BeforeValidator(_names), AfterValidator(_distinct)]
_Listed = BeforeValidator(as_list), AfterValidator(_distinct)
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
    side_information: Annotated[SideInformation, BeforeValidator(lower_case)] = "known"
    pilot_interval: int = Field(default=16, ge=1, le=64)

    @property
    def numerology(self) -> Numerology:
        return Numerology(**self.model_dump(exclude={"side_information", "pilot_interval"}))


class Sweep(Table):
    schemes: Names = ALL_SCHEMES
    modulations: Names = ["64qam"]
    frequencies_hz: Carriers
    input_dbm: Annotated[Levels | None, BeforeValidator(_unless_dropped)] = None
    output_dbm: Annotated[Levels | None, BeforeValidator(_unless_dropped)] = None
    highest_input_dbm: float | None = Field(default=None, ge=-200, le=100)
    predistortion: Annotated[list[bool], _Listed[0], _Listed[1]] = [False]
    repeats: int = Field(default=1, ge=1)
    drain_v: Positives | None = None
    quiescent_a: Positives | None = None

    @model_validator(mode="after")
    def _one_kind_of_level(self) -> Self:
        if self.input_dbm and self.output_dbm:
            raise ValueError(
                "give either input_dbm or output_dbm; with neither, the run chooses its own levels"
            )
        if max(self.input_dbm or [-math.inf]) > self.ceiling_dbm:
            raise ValueError(f"input_dbm goes over highest_input_dbm = {self.highest_input_dbm:g}")
        return self

    @property
    def ceiling_dbm(self) -> float:
        return math.inf if self.highest_input_dbm is None else self.highest_input_dbm

    @property
    def chooses_levels(self) -> bool:
        """Whether the plan asks only for the answer."""
        return not self.levels_dbm

    @property
    def swept(self) -> Literal["input", "output"]:
        return "input" if self.output_dbm is None else "output"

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
        return min(max(self.levels_dbm) - (gain_db if self.swept == "output" else 0.0), self.ceiling_dbm)


class Capturing(Table):
    settle_s: float = Field(default=0.0, ge=0, le=3600)
    averages: int = Field(default=1, ge=1, le=1000)
    headroom_db: float = Field(default=3.0, ge=0, le=30)


class Analysis(Table):
    equaliser: Annotated[Equaliser, BeforeValidator(lower_case)] = "one-tap"
    tracking: bool = True
    spacing: float = Field(default=1.25, ge=1)
    bandwidth_hz: float | None = Field(default=None, gt=0)
    segment: int | None = Field(default=None, ge=64, le=2**22)
    noise_correction: bool | None = None  # None is off, as in logs from before it

    def channels(self, numerology: Numerology) -> Channels:
        bandwidth_hz = self.bandwidth_hz or numerology.bandwidth_hz
        return Channels(bandwidth_hz, self.spacing * bandwidth_hz, numerology.centre_hz)


class _Played(NamedTuple):
    scheme: str
    tuning: str | None
    variant: Variant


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
        others = math.prod(len(self.sweep.values_of(axis)) for axis in SWEPT_AXES if axis.name != "scheme")
        if (count := others * len(self.waveforms)) > MAX_POINTS:
            raise ValueError(f"sweep: this makes {count:,} points; the limit is {MAX_POINTS:,}")
        for scheme, modulation in product(self._played, self.sweep.modulations):
            if self.is_file(scheme):
                self.file_table(scheme)
            if self.type_of(scheme) in SCHEMES:
                self.frame_format(scheme, modulation)
            else:
                self.plain_format(modulation)
        for modulation in self.sweep.modulations:
            self.limits.bounds(modulation)
        self.predistortion.orders.terms(generalised=True)
        return self

    def require_schemes(self, folder: Path, source: object) -> None:
        """Load each of the user's schemes, and check it and its options."""
        for scheme, modulation in product(self._played, self.sweep.modulations):
            if self.is_file(scheme) or self.type_of(scheme) in SCHEMES:
                continue
            try:
                scheme_class = self.scheme_class(scheme, folder)
                with plugins.blaming(scheme_class, SchemeError):
                    frame_format = self.frame_format(scheme, modulation, scheme_class)
                    check_scheme(frame_format.make_scheme(), frame_format.numerology.subcarriers, modulation)
            except ValueError as error:
                table = f"schemes.{scheme}: " if self.scheme_of(scheme) in self.schemes else ""
                raise ValueError(f"{source}: {table}{error}") from error

    @cached_property
    def _played(self) -> dict[str, _Played]:
        """By the waveform's name. Tables that are not swept are here too, to be checked."""
        found: dict[str, _Played] = {}
        for scheme in dict.fromkeys([*self.sweep.schemes, *self.schemes]):
            for tuning, variant in self.schemes.get(scheme, Variant()).settings(scheme).items():
                if (name := waveform_name(scheme, tuning)) in found:
                    raise ValueError(f"{name} names both a scheme and a tuned setting; rename the scheme")
                found[name] = _Played(scheme, tuning, variant)
        return found

    @property
    def waveforms(self) -> list[str]:
        """What is played: the swept schemes, with each setting of a tuned one. The methods below take these names."""
        return [name for name, played in self._played.items() if played.scheme in self.sweep.schemes]

    def _find(self, name: str) -> _Played:
        """A tuned scheme's own name stands for its first setting."""
        first = (played for played in self._played.values() if played.scheme == name)
        return self._played.get(name) or next(first, _Played(name, None, Variant()))

    def scheme_of(self, waveform: str) -> str:
        return self._find(waveform).scheme

    def options_of(self, waveform: str) -> dict[str, Any]:
        """What the plan sets, and each tuned option even where it is off."""
        played = self._find(waveform)
        tuned = self.schemes.get(played.scheme, Variant()).tune or {}
        return dict.fromkeys(tuned, False) | played.variant.options

    def type_of(self, scheme: str) -> str:
        played = self._find(scheme)
        return played.variant.type or played.scheme

    def is_file(self, scheme: str) -> bool:
        return self.type_of(scheme) == "file"

    @property
    def plug_in_schemes(self) -> list[str]:
        """The swept schemes that are a user's own class."""
        return [name for name in self.sweep.schemes if self.type_of(name) not in (*SCHEMES, "file")]

    def file_table(self, scheme: str) -> FileTable:
        return validate(FileTable, self._find(scheme).variant.options, f"schemes.{scheme}")

    def scheme_class(self, scheme: str, folder: Path) -> type[Scheme] | None:
        """None for a built-in scheme. For any other this runs the user's code."""
        reference = self.type_of(scheme)
        return None if reference in SCHEMES else load_scheme(reference, folder)

    def _format(
        self, name: str, modulation: str, variant: Variant, scheme_class: type[Scheme] | None
    ) -> FrameFormat:
        return FrameFormat(
            scheme=name,
            modulation=modulation,
            blocks=self.payload.blocks,
            numerology=self.waveform.numerology,
            options=variant.model_extra or {},
            side_information=self.waveform.side_information,
            pilot_interval=self.waveform.pilot_interval,
            scheme_class=scheme_class,
            cfr_db=variant.cfr_db,
        )

    def plain_format(self, modulation: str) -> FrameFormat:
        return self._format("ofdm", modulation, Variant(), None)

    def frame_format(
        self, scheme: str, modulation: str, scheme_class: type[Scheme] | None = None
    ) -> FrameFormat:
        name = scheme_class.name if scheme_class else self.type_of(scheme)
        return self._format(name, modulation, self._find(scheme).variant, scheme_class)

    def frame(self, scheme: str, modulation: str, folder: Path, *, training: bool = False) -> Frame:
        """The frame that is scored, or one with another payload for a predistorter to learn on."""
        if self.is_file(scheme):
            raise ValueError(
                f"schemes.{scheme} is a file, not a frame; `testbed convert` changes a file's format"
            )
        amplifier = self._find(scheme).variant.amplifier(folder)
        scheme_class, seed = self.scheme_class(scheme, folder), self.payload.seed + (2**32 if training else 0)
        if amplifier and scheme_class and not issubclass(scheme_class, PhaseScheme):
            raise ValueError(f"schemes.{scheme}.model: only a PhaseScheme can choose by predicted distortion")
        with plugins.blaming(scheme_class):
            frame = build_frame(self.frame_format(scheme, modulation, scheme_class), seed, amplifier)
            if not np.isfinite(frame.samples).all():
                raise ValueError("the frame holds NaN or infinite samples")
        return frame

    def _settings_at(self, levels_dbm: Sequence[float], kind: str) -> list[Setting]:
        played = [self._played[name] for name in self.waveforms]
        axes = {name: self.sweep.values_of(AXIS[name]) for name in SWEEP_ORDER}
        axes["level_dbm"] = levels_dbm
        return [
            Setting(**dict(zip(axes, values, strict=True)), scheme=each.scheme, tuning=each.tuning, kind=kind)
            for values in product(*axes.values())
            for each in played
        ]

    def settings(self) -> list[Setting]:
        """The points in order. A plan without levels has none until it runs."""
        return self._settings_at(self.sweep.levels_dbm, "sweep")

    def curves(self) -> list[Setting]:
        """One for each curve and repeat, in order, whose level is still to be chosen."""
        return self._settings_at([math.nan], "search")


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
    if plan.waveforms != plan.sweep.schemes:
        raise ValueError("generate: a frame has one setting; give the option itself in place of tune")
    plan.require_schemes(Path(), "generate")
    return plan
