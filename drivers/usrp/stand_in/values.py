"""The value types of ``uhd.types``, with pyuhd's defaults and its traps."""

import math
from dataclasses import dataclass, field
from enum import Enum

StreamMode = Enum("StreamMode", "start_cont stop_cont num_done num_more")
RXMetadataErrorCode = Enum(
    "RXMetadataErrorCode", "none timeout late broken_chain overflow alignment bad_packet"
)
TXMetadataEventCode = Enum(
    "TXMetadataEventCode",
    "burst_ack underflow seq_error time_error underflow_in_packet seq_error_in_packet user_payload",
)


class TimeSpec:
    """As in UHD 4.3, two of these are never equal."""

    def __init__(self, seconds: float, fraction: float = 0.0) -> None:
        self.set(seconds + fraction)

    def set(self, seconds: float) -> None:
        self._seconds = seconds

    def get_real_secs(self) -> float:
        return self._seconds

    def get_full_secs(self) -> int:
        return math.floor(self._seconds)

    def get_frac_secs(self) -> float:
        return self._seconds % 1


@dataclass(frozen=True)
class MetaRange:
    low: float
    high: float
    increment: float = 0.0

    def start(self) -> float:
        return self.low

    def stop(self) -> float:
        return self.high

    def step(self) -> float:
        return self.increment

    def coerce(self, value: float) -> float:
        value = min(max(value, self.low), self.high)
        return round(value / self.increment) * self.increment if self.increment else value


@dataclass(frozen=True)
class SensorValue:
    """True in an ``if``, whatever it reads."""

    reading: bool

    def to_bool(self) -> bool:
        return self.reading


@dataclass(frozen=True)
class TuneRequest:
    target_freq: float
    lo_off: float = 0.0


@dataclass(frozen=True)
class TuneResult:
    actual_rf_freq: float
    actual_dsp_freq: float


@dataclass(slots=True)
class StreamArgs:
    cpu_format: str
    otw_format: str
    channels: list[int] = field(default_factory=list)


@dataclass(slots=True)
class StreamCMD:
    mode: StreamMode
    num_samps: int = 0
    stream_now: bool = True
    time_spec: TimeSpec = field(default_factory=lambda: TimeSpec(0.0))


@dataclass(slots=True)
class TXMetadata:
    start_of_burst: bool = False
    end_of_burst: bool = False
    has_time_spec: bool = False
    time_spec: TimeSpec = field(default_factory=lambda: TimeSpec(0.0))


@dataclass(slots=True)
class TXAsyncMetadata:
    event_code: TXMetadataEventCode = TXMetadataEventCode.user_payload


@dataclass(slots=True)
class RXMetadata:
    error_code: RXMetadataErrorCode = RXMetadataErrorCode.none
    out_of_sequence: bool = False
    end_of_burst: bool = False
    has_time_spec: bool = False
    time_spec: TimeSpec = field(default_factory=lambda: TimeSpec(0.0))  # a live view: ``recv`` changes it
