"""What a point plays, and how a capture of it is measured. Our frame is one kind, and a user's file another."""

import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from testbed.config.plan import Analysis
from testbed.config.plugins import blaming
from testbed.recorded import describe_plug_in
from testbed.records import Burst, FileRecord, FrameRecord
from waveforms.arrays import Complex, Real
from waveforms.constellations import make_constellation
from waveforms.crest import ReducedLoop, before_cfr
from waveforms.dfrft import angle_offset
from waveforms.frame import DATA, Frame
from waveforms.loops import Loop
from waveforms.numerology import Numerology
from waveforms.receiver import ReceiverOptions
from waveforms.receiver.acquisition import ReceiveError
from waveforms.receiver.measurement import Measurement, measure_frame
from waveforms.receiver.plain import PlainMeasurement, measure_loop
from waveforms.receiver.sighting import Likeness
from waveforms.schemes.chirp import ChirpScheme
from waveforms.spectrum import Channels

_UNDEREQUALISED = (
    "the file has too few spectral lines to fit the equaliser on, so linear distortion counts in its EVM"
)


@dataclass(frozen=True, kw_only=True)
class SymbolFigures:
    """The figures of a point that need symbols."""

    mse: float | None = None
    ber: float | None = None
    ber_low: float | None = None
    ber_high: float | None = None
    bit_errors: int | None = None
    bits: int | None = None
    side_info_error_rate: float | None = None
    throughput_bit_per_s: float | None = None


@dataclass(frozen=True, eq=False)
class Heard:
    measurement: Measurement | PlainMeasurement
    played: Complex  # at unit mean power, and sample for sample with ``output``
    output: Complex
    figures: SymbolFigures = field(default_factory=SymbolFigures)
    warnings: tuple[str, ...] = ()


class Playable(Protocol):
    @property
    def samples(self) -> Complex:
        """One period, of unit mean power."""

    @property
    def sample_rate_hz(self) -> float: ...

    @property
    def bandwidth_hz(self) -> float: ...

    @property
    def block_papr_db(self) -> Real: ...

    @property
    def kept(self) -> tuple[str, ...]:
        """The figures that ``measure`` cannot give, and that have to be taken from the live run."""

    def capture_s(self, averages: int) -> float:
        """Long enough to hold all of the loop that often, wherever it starts."""

    def measure(self, capture: Complex, burst: Burst, analysis: Analysis, played: Complex | None) -> Heard:
        """``played`` stands in for ``samples`` when it was predistorted. Raises ``ReceiveError``."""

    def record(self) -> FrameRecord | FileRecord:
        """What the log keeps of it."""

    def metadata(self) -> dict[str, Any]:
        """For a file that it is exported to."""


def _options(burst: Burst, analysis: Analysis) -> ReceiverOptions:
    return ReceiverOptions(analysis.equaliser, analysis.tracking, average=burst.averages > 1)


@dataclass(frozen=True, eq=False)
class PlayedFrame:
    frame: Frame
    kept: tuple[str, ...] = ()

    @property
    def samples(self) -> Complex:
        return self.frame.samples

    @property
    def sample_rate_hz(self) -> float:
        return self.frame.sample_rate_hz

    @property
    def bandwidth_hz(self) -> float:
        return self.frame.format.numerology.bandwidth_hz

    @property
    def block_papr_db(self) -> Real:
        return self.frame.papr_db

    def capture_s(self, averages: int) -> float:
        frame_format = self.frame.format
        return frame_format.duration_s * (averages * 1.001 + 3 / len(frame_format.layout))

    def measure(self, capture: Complex, burst: Burst, analysis: Analysis, played: Complex | None) -> Heard:
        frame_format = self.frame.format
        channels = analysis.channels(frame_format.numerology)
        with blaming(frame_format.scheme_class, ReceiveError):
            measurement = measure_frame(
                capture,
                burst.sample_rate_hz,
                self.frame,
                _options(burst, analysis),
                bandwidth_hz=channels.bandwidth_hz,
                spacing_hz=channels.spacing_hz,
                usable_bandwidth_hz=burst.usable_bandwidth_hz,
                segment=analysis.segment,
            )
        found = int((frame_format.layout[measurement.received.slot_index] == DATA).sum())
        warnings = (
            [f"only {found} of {frame_format.blocks} blocks were found"]
            if found < frame_format.blocks
            else []
        )
        sent, output = measurement.at_frame_rate(self.frame, played)
        return Heard(
            measurement, sent, output, self._figures(measurement), (*warnings, *measurement.warnings)
        )

    def _figures(self, measurement: Measurement) -> SymbolFigures:
        frame_format, errors = self.frame.format, measurement.bit_errors
        if (constellation := make_constellation(frame_format.modulation)) is None:
            return SymbolFigures(mse=measurement.mse, side_info_error_rate=measurement.side_info_error_rate)
        frame_bits = frame_format.blocks * len(frame_format.data_subcarriers) * constellation.bits_per_symbol
        if errors is None:
            return SymbolFigures(throughput_bit_per_s=frame_bits / frame_format.duration_s)
        return SymbolFigures(
            ber=errors.ratio,
            ber_low=errors.low,
            ber_high=errors.high,
            bit_errors=errors.errors,
            bits=errors.bits,
            side_info_error_rate=measurement.side_info_error_rate,
            throughput_bit_per_s=frame_bits / frame_format.duration_s,
        )

    def record(self) -> FrameRecord:
        frame, scheme = self.frame, self.frame.format.make_scheme()
        plug_in = alpha_offset_rad = reserved_db = None
        if frame.format.scheme_class:
            with blaming(frame.format.scheme_class):
                plug_in, reserved_db = describe_plug_in(frame), frame.reserved_db
        elif isinstance(scheme, ChirpScheme):
            alpha_offset_rad = angle_offset(
                frame.side_info, frame.format.numerology.symbol_duration_s, scheme.grid
            )
        return FrameRecord(
            format=json.dumps(frame.format.describe()),
            seed=frame.seed,
            symbols=frame.symbols,
            side_info=frame.side_info,
            papr_db=frame.papr_db,
            samples=frame.samples,
            side_bits=scheme.side_bits,
            search_cost=round(frame.format.search_cost),
            alpha_offset_rad=alpha_offset_rad,
            plug_in=plug_in,
            reserved_db=reserved_db,
        )

    def metadata(self) -> dict[str, Any]:
        return {} if self.frame.format.scheme_class or self.kept else {"frame": self.frame.describe()}


@dataclass(frozen=True, eq=False)
class PlayedFile:
    """``numerology`` is the plan's, which sets how finely the receiver corrects."""

    loop: Loop
    numerology: Numerology
    digest: str  # of the samples as they were read
    kept = ()

    @classmethod
    def of(cls, record: FileRecord, numerology: Numerology) -> "PlayedFile":
        loop = Loop(record.samples, record.sample_rate_hz, record.bandwidth_hz)
        if record.before_cfr is not None:
            original = replace(loop, samples=record.before_cfr)
            loop = ReducedLoop(record.samples, record.sample_rate_hz, record.bandwidth_hz, original)
        return cls(loop, numerology, record.file_sha256)

    @property
    def samples(self) -> Complex:
        return self.loop.samples

    @property
    def sample_rate_hz(self) -> float:
        return self.loop.sample_rate_hz

    @property
    def bandwidth_hz(self) -> float:
        return self.loop.bandwidth_hz

    @property
    def block_papr_db(self) -> Real:
        """Of pieces with as many symbols as a block has, over the whole file's mean power."""
        size = min(
            round(self.numerology.subcarriers * self.sample_rate_hz / self.bandwidth_hz), len(self.samples)
        )
        peaks = np.abs(self.samples[: len(self.samples) // size * size]).reshape(-1, size).max(axis=1)
        return np.asarray(20 * np.log10(np.maximum(peaks, 1.0)))

    @cached_property
    def _likeness(self) -> Likeness:
        return Likeness(before_cfr(self.loop).samples, self.sample_rate_hz, self.bandwidth_hz)

    def capture_s(self, averages: int) -> float:
        return self.loop.duration_s * averages * 1.001 + 100 / self._likeness.rate_hz

    def measure(self, capture: Complex, burst: Burst, analysis: Analysis, played: Complex | None) -> Heard:
        measurement = measure_loop(
            capture,
            burst.sample_rate_hz,
            before_cfr(self.loop),  # so that its error counts in the EVM
            self._likeness,
            self.numerology,
            _options(burst, analysis),
            Channels(self.bandwidth_hz, analysis.spacing * self.bandwidth_hz),
            usable_bandwidth_hz=burst.usable_bandwidth_hz,
            segment=analysis.segment,
        )
        sent = self.samples if played is None else played
        warnings = (_UNDEREQUALISED,) if measurement.underequalised else ()
        return Heard(measurement, sent, measurement.samples, warnings=warnings)

    def record(self) -> FileRecord:
        return FileRecord(
            samples=self.samples,
            sample_rate_hz=self.sample_rate_hz,
            bandwidth_hz=self.bandwidth_hz,
            file_sha256=self.digest,
            before_cfr=self.loop.original.samples if isinstance(self.loop, ReducedLoop) else None,
        )

    def metadata(self) -> dict[str, Any]:
        return {}
