"""What the bench measured, as it travels from the capture through the log to the analysis."""

from collections.abc import Mapping
from dataclasses import MISSING, dataclass, fields
from typing import Any, Self

from calibration.predistortion import Predistorter
from testbed.config.axes import Setting
from waveforms.arrays import Complex, Integers, Real

# Beside them, ``drain_v`` is the meter's reading.
_STORED_AS = {"drain_v": "set_drain_v", "quiescent_a": "set_quiescent_a"}


def _declared(kind: Any, stored: Mapping[str, Any]) -> dict[str, Any]:
    """The stored values of a dataclass's fields. A required one that is absent raises KeyError."""
    return {
        item.name: stored[item.name]
        for item in fields(kind)
        if item.name in stored or item.default is MISSING
    }


@dataclass(frozen=True, kw_only=True, eq=False)
class Burst:
    """One spell of RF: its capture, the meters' readings, and what the analysis needs to scale them."""

    time: str
    input_dbm: float  # as read back
    capture: Complex  # √mW at the receiver's connector
    sample_rate_hz: float
    usable_bandwidth_hz: float
    overrange: bool
    averages: int
    attenuation_db: float
    full_scale_dbm: float
    response_hz: Real
    response_db: Real  # the gain from the amplifier's output to the samples
    read_back: str  # JSON
    noise: Complex | None = None  # with RF off, on the same range; probes have none
    rf_record_v: Real | None = None
    rf_sample_rate_hz: float | None = None
    meter_dbm: float | None = None  # referred to the amplifier's output
    drain_v: float | None = None
    drain_a: float | None = None
    gate_v: float | None = None
    # From the calibration, if there is one.
    calibrated: bool = False
    receiver_image: complex | None = None
    floor_evm_db: float | None = None
    floor_aclr_db: float | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Plain:
    """The little that is kept of a predistorted point's signal without predistortion, at the same level."""

    output_dbm: float
    evm_db: float
    aclr_db: float | None = None  # the worse side
    input_dbm: Real  # instantaneous, for the next two
    gain_db: Real
    phase_deg: Real
    frequencies_hz: Real
    density_dbm_per_hz: Real


@dataclass(frozen=True, kw_only=True, eq=False)
class Learning:
    """How a point's predistortion came about. The arrays are by round, and round 0 is without it."""

    method: str
    kept: int  # the round whose result the point played
    evm_db: Real
    aclr_db: Real  # the worse side; NaN where it lies outside the capture
    started_from: int | None = None  # the point whose result round 1 played
    warning: str | None = None
    plain: Plain | None = None

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"plain": vars(self.plain) if self.plain else None}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        plain = Plain(**_declared(Plain, stored["plain"])) if "plain" in stored else None
        return cls(**_declared(cls, {**stored, "plain": plain}))


@dataclass(frozen=True, kw_only=True, eq=False)
class PointRecord:
    index: int
    setting: Setting
    burst: Burst
    played: Complex | None = None  # when it is not the waveform itself
    predistorter: Predistorter | None = None
    learning: Learning | None = None  # version 1 has none
    target_reached: bool | None = None
    servo_captures: int | None = None
    results: str | None = None  # JSON: the live run's figures
    shares: str | None = None  # JSON: the sums behind them, by part of the frame, which give the intervals

    def stored(self) -> dict[str, Any]:
        """One flat group, as ``docs/log.md`` lays it out."""
        return {
            "index": self.index,
            **{_STORED_AS.get(name, name): value for name, value in vars(self.setting).items()},
            **vars(self.burst),
            "played": self.played,
            "predistorter": vars(self.predistorter) if self.predistorter else None,
            "learning": self.learning.stored() if self.learning else None,
            "target_reached": self.target_reached,
            "servo_captures": self.servo_captures,
            "results": self.results,
            "shares": self.shares,
        }

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        predistorter = stored.get("predistorter")
        return cls(
            index=stored["index"],
            setting=Setting(
                **_declared(
                    Setting, {**stored, **{name: stored.get(key) for name, key in _STORED_AS.items()}}
                )
            ),
            burst=Burst(**_declared(Burst, stored)),
            played=stored.get("played"),
            predistorter=Predistorter(**_declared(Predistorter, predistorter)) if predistorter else None,
            learning=Learning.from_stored(stored["learning"]) if "learning" in stored else None,
            target_reached=stored.get("target_reached"),
            servo_captures=stored.get("servo_captures"),
            results=stored.get("results"),
            shares=stored.get("shares"),
        )


@dataclass(frozen=True, kw_only=True)
class Probe:
    """A burst that is no point: a look at the bench on the way up, or the burst that ended a run."""

    time: str
    frequency_hz: float
    input_dbm: float
    output_dbm: float | None = None  # by the receiver; None if it was overranged, or found no signal
    meter_dbm: float | None = None
    problem: str | None = None  # why the run ended here


def stored_probe(stored: Mapping[str, Any]) -> Probe:
    return Probe(**_declared(Probe, stored))


@dataclass(frozen=True, kw_only=True, eq=False)
class PlugInRecord:
    """What a user's scheme did."""

    choices: int
    on_air: Complex  # [blocks, N]
    unitary: bool  # so that an error on the subcarriers is as large in the symbols
    sequence_numbers: Integers | None = None  # of a scheme that only turns each subcarrier
    sequences: Complex | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class FrameRecord:
    format: str  # JSON
    seed: int
    symbols: Complex
    side_info: Integers
    papr_db: Real
    samples: Complex
    side_bits: int | None = None  # version 1 has none
    search_cost: int | None = None
    alpha_offset_rad: Real | None = None
    plug_in: PlugInRecord | None = None
    reserved_db: float | None = None

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"plug_in": vars(self.plug_in) if self.plug_in else None}

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        plug_in = PlugInRecord(**_declared(PlugInRecord, stored["plug_in"])) if "plug_in" in stored else None
        return cls(**_declared(cls, {**stored, "plug_in": plug_in}))


@dataclass(frozen=True, kw_only=True, eq=False)
class FileRecord:
    samples: Complex  # as played
    sample_rate_hz: float
    bandwidth_hz: float
    file_sha256: str  # of the samples as they were read
    before_cfr: Complex | None = None  # the file at the same rate, which the EVM is against

    def stored(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_stored(cls, stored: Mapping[str, Any]) -> Self:
        return cls(**_declared(cls, stored))
