"""The level at every point of the chain, and the limits on it. No level reaches a source unchecked."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import fft

from calibration.bench import Calibration
from calibration.paths import RfPath
from testbed.config.bench import Bench, Bias
from testbed.playing import Playable
from waveforms.arrays import Complex, Real
from waveforms.metrics import papr_db
from waveforms.receiver.sighting import Likeness
from waveforms.resample import USABLE_FRACTION

ATTENUATOR_MARGIN_DB = 6.0  # under the receiver's damage level, as far as the attenuator's range goes


class UnsafeError(ValueError):
    """A level would pass a limit in the bench file. Nothing was sent."""


@dataclass(frozen=True, eq=False)
class Signal:
    """One period for a source to play, of unit mean power."""

    samples: Complex
    sample_rate_hz: float
    bandwidth_hz: float

    @classmethod
    def of(cls, playable: Playable, played: Complex | None = None) -> "Signal":
        return cls(
            playable.samples if played is None else played, playable.sample_rate_hz, playable.bandwidth_hz
        )

    @property
    def duration_s(self) -> float:
        return len(self.samples) / self.sample_rate_hz

    @cached_property
    def likeness(self) -> Likeness:
        return Likeness(self.samples, self.sample_rate_hz, self.bandwidth_hz)

    @cached_property
    def crest_db(self) -> float:
        """The PAPR of the analogue signal, whose peaks lie between the samples."""
        if not np.isfinite(self.samples).all():
            raise UnsafeError("the waveform holds NaN or infinite samples")
        steps = max(4, math.ceil(32 * self.bandwidth_hz / self.sample_rate_hz))
        spectrum, turn = fft.fft(self.samples), 2j * np.pi * fft.fftfreq(len(self.samples)) / steps
        return max(papr_db(fft.ifft(spectrum * np.exp(turn * step))) for step in range(steps))


@dataclass(frozen=True)
class Drive:
    """A level at the amplifier's input, with what the checks need to know of its waveform."""

    frequency_hz: float
    input_dbm: float
    crest_db: float
    bandwidth_hz: float
    label: str = ""

    def __post_init__(self) -> None:
        # A NaN would pass every comparison with a limit.
        if not math.isfinite(self.input_dbm + self.crest_db + self.frequency_hz):
            raise UnsafeError(f"refused: {self} is not a finite level")


@dataclass(frozen=True)
class Station:
    """The worst case at one point of the chain."""

    name: str
    peak_dbm: float
    limit_dbm: float | None = None
    limit_key: str = ""
    cure: str = ""

    @property
    def margin_db(self) -> float:
        return math.inf if self.limit_dbm is None else self.limit_dbm - self.peak_dbm


@dataclass(frozen=True)
class Chain:
    bench: Bench
    input_path: RfPath
    output_path: RfPath
    meter_path: RfPath | None
    calibration: Calibration | None = None
    trusted: bool = True  # False for a stale or foreign calibration, which may only make the check stricter

    @classmethod
    def of(cls, bench: Bench, folder: Path, calibration: Calibration | None = None) -> "Chain":
        paths = bench.paths
        meter = paths.meter.load(folder) if paths.meter else None
        return cls(bench, paths.input.load(folder), paths.output.load(folder), meter, calibration)

    def at_bias(self, bias: Bias | None) -> "Chain":
        """The declared saturation is for the bench file's own drain voltage. Above that, it rises with its square."""
        own, ratings = self.bench.bias, self.bench.amplifier
        if not (own and bias and bias.drain_v > own.drain_v):
            return self
        saturation_dbm = round(ratings.saturation_dbm + 20 * math.log10(bias.drain_v / own.drain_v), 2)
        raised = ratings.model_copy(update={"saturation_dbm": saturation_dbm})
        return replace(self, bench=self.bench.model_copy(update={"amplifier": raised}))

    @property
    def driver_gain_db(self) -> float:
        return self.bench.driver_amplifier.gain_db if self.bench.driver_amplifier else 0.0

    def _offset_db(self, frequency_hz: float) -> float:
        known = self.calibration
        return float(known.at(known.source_offset_db, frequency_hz)) if known else 0.0

    def input_gain_db(self, frequency_hz: float) -> float:
        """From the source's setting to the amplifier's input, as well as it is known."""
        return (
            float(self.input_path.gain_db(frequency_hz)) + self.driver_gain_db + self._offset_db(frequency_hz)
        )

    def response(self, frequency_hz: float, rate_hz: float) -> tuple[Real, Real]:
        """Offsets from the carrier, and the gain there from the amplifier's output to the samples."""
        offsets_hz = np.linspace(-0.5, 0.5, 129) * USABLE_FRACTION * rate_hz
        gain_db = self.output_path.gain_db(frequency_hz + offsets_hz)
        if known := self.calibration:
            measured = known.at(known.receiver_response_db, frequency_hz)
            gain_db = gain_db + np.interp(offsets_hz, known.offsets_hz, measured)
        return offsets_hz, gain_db

    def output_gain_db(self, frequency_hz: float) -> float:
        """That gain at the carrier. The step attenuator is not in it."""
        return float(self.response(frequency_hz, 0.0)[1][0])

    @staticmethod
    def _most_gain_db(path: RfPath, drive: Drive) -> float:
        return float(path.gain_db(drive.frequency_hz + drive.bandwidth_hz * np.linspace(-0.5, 0.5, 33)).max())

    def _input_peak_dbm(self, drive: Drive) -> float:
        offset_db = self._offset_db(drive.frequency_hz)
        doubt_db = 0.0 if self.trusted else max(-offset_db, 0.0)
        slope_db = self._most_gain_db(self.input_path, drive) - float(
            self.input_path.gain_db(drive.frequency_hz)
        )
        return drive.input_dbm + drive.crest_db + slope_db + doubt_db

    def _output_peak_dbm(self, drive: Drive) -> float:
        # Whatever the drive, since an amplifier can oscillate, or have more gain than declared.
        return max(self.bench.amplifier.saturation_dbm, self._input_peak_dbm(drive))

    def least_attenuation_db(self, drive: Drive) -> float:
        """What the step attenuator holds for the receiver to survive a saturated amplifier, with a margin."""
        peak_dbm = self._output_peak_dbm(drive) + self._most_gain_db(self.output_path, drive)
        needed_db = max(peak_dbm - self.bench.receiver.damage_dbm + ATTENUATOR_MARGIN_DB, 0.0)
        return min(needed_db, self.bench.attenuator.top_db) if self.bench.attenuator else 0.0

    def stations(self, drive: Drive, attenuation_db: float | None = None) -> list[Station]:
        bench, lower = self.bench, "lower the level by {:.1f} dB, which is the attenuation needed"
        pad = "add {:.1f} dB of attenuation, and declare it in paths."
        source_dbm = drive.input_dbm - self.input_gain_db(drive.frequency_hz) + drive.crest_db
        found = [Station("source output", source_dbm)]
        if driver := bench.driver_amplifier:
            # The input path's loss may all lie after the driver.
            peak_dbm = source_dbm + max(self._offset_db(drive.frequency_hz), 0.0)
            found += [
                Station(
                    "driver input", peak_dbm, driver.max_input_dbm, "driver_amplifier.max_input_dbm", lower
                )
            ]
        limit_dbm, output_dbm = bench.amplifier.max_input_dbm, self._output_peak_dbm(drive)
        found += [
            Station(
                "amplifier input", self._input_peak_dbm(drive), limit_dbm, "amplifier.max_input_dbm", lower
            )
        ]
        found += [Station("amplifier output, saturated", output_dbm)]
        if self.meter_path and bench.power_meter:
            peak_dbm = output_dbm + self._most_gain_db(self.meter_path, drive)
            found += [
                Station(
                    "power sensor",
                    peak_dbm,
                    bench.power_meter.damage_dbm,
                    "power_meter.damage_dbm",
                    pad + "meter",
                )
            ]
        peak_dbm = output_dbm + self._most_gain_db(self.output_path, drive)
        if bench.attenuator:
            found += [
                Station(
                    "step attenuator",
                    peak_dbm,
                    bench.attenuator.damage_dbm,
                    "attenuator.damage_dbm",
                    pad + "output",
                )
            ]
        attenuation_db = self.least_attenuation_db(drive) if attenuation_db is None else attenuation_db
        name = f"receiver, with the attenuator at {attenuation_db:.4g} dB" if bench.attenuator else "receiver"
        return [
            *found,
            Station(
                name,
                peak_dbm - attenuation_db,
                bench.receiver.damage_dbm,
                "receiver.damage_dbm",
                pad + "output",
            ),
        ]

    def worst_stations(
        self, drives: Iterable[Drive], attenuation_db: float | None = None
    ) -> list[tuple[Station, Drive]]:
        """Each station at the drive that brings it highest."""
        rows = [[(station, drive) for station in self.stations(drive, attenuation_db)] for drive in drives]
        return [max(column, key=lambda pair: pair[0].peak_dbm) for column in zip(*rows, strict=True)]

    def require_safe(self, drives: Iterable[Drive], attenuation_db: float | None = None) -> None:
        problems = [
            f"{drive.label or 'this level'} would put a peak of {station.peak_dbm:.1f} dBm on the {station.name}, "
            f"over {station.limit_key} = {station.limit_dbm:g}; "
            + station.cure.format(math.ceil(-10 * station.margin_db - 1e-6) / 10)
            for station, drive in self.worst_stations(drives, attenuation_db)
            if station.margin_db < -1e-9
        ]
        if problems:
            raise UnsafeError("refused: " + "\nrefused: ".join(problems))

    def highest_input_dbm(self, drive: Drive) -> float:
        """The most that a servo or a search may ask for with this waveform."""
        margins = [
            s.margin_db for s in self.stations(replace(drive, input_dbm=0.0)) if s.name.endswith("input")
        ]
        return min(margins) - 0.02  # a generator rounds its level to 0.01 dB


@dataclass(frozen=True)
class Downstream:
    """Something after the amplifier, and the peak at the amplifier's output that would damage it."""

    name: str
    key: str
    output_dbm: float
    by_sensor: bool = False


def downstream(chain: Chain, frequency_hz: float) -> Iterator[Downstream]:
    bench, gain_db = chain.bench, chain.output_gain_db(frequency_hz)
    most_db = bench.attenuator.top_db if bench.attenuator else 0.0
    yield Downstream("receiver", "receiver.damage_dbm", bench.receiver.damage_dbm + most_db - gain_db)
    if bench.attenuator:
        yield Downstream("step attenuator", "attenuator.damage_dbm", bench.attenuator.damage_dbm - gain_db)
    if bench.power_meter and chain.meter_path:
        output_dbm = bench.power_meter.damage_dbm - float(chain.meter_path.gain_db(frequency_hz))
        yield Downstream("power sensor", "power_meter.damage_dbm", output_dbm, by_sensor=True)
