"""Everything that can refuse a plan does so here, before RF goes on."""

import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import product
from pathlib import Path
from typing import Any

from calibration.bench import load_calibration
from testbed.config.plan import Plan
from testbed.config.reading import differences
from testbed.config.setup import Setup
from testbed.live.checks import unchecked
from testbed.live.claim import claim_bench
from testbed.live.control import Controller, take_bench
from testbed.live.interrupts import Interrupts
from testbed.live.rig import mode_of
from testbed.live.safety import Chain, Drive, Signal, Station, UnsafeError
from waveforms.frame import Frame

_log = logging.getLogger("testbed")
Frames = Mapping[tuple[str, str], Frame]  # by scheme and modulation


def calibration_path(setup: Setup, mode: str) -> Path:
    """An emulated bench's calibration has a file of its own, so that it never stands in for the real one."""
    path = setup.bench_path.parent / Path(setup.bench.calibration.file).expanduser()
    return path.with_suffix(f".mock{path.suffix}") if mode == "mocked" else path


def declared_levels(setup: Setup) -> dict[str, Any]:
    """The settings that a calibration is relative to."""
    bench, beside_the_point = setup.bench, {"address", "timeout_s", "damage_dbm"}
    ends = {
        name: getattr(bench, name).model_dump(exclude=beside_the_point) for name in ("source", "receiver")
    }
    return ends | bench.model_dump(include={"paths": {"input", "output"}, "driver_amplifier": {"gain_db"}})


def _require_declared_gain(then: dict[str, Any], now: dict[str, Any], offset_db: float) -> None:
    """For a source whose gain is not dBm: turned up since the calibration, it must be declared stronger too."""
    if all("full_scale_dbm" in source for source in (then, now)):
        least_dbm = then["full_scale_dbm"] + min(offset_db, 0.0) + now["gain_db"] - then["gain_db"]
        if now["gain_db"] > then["gain_db"] and now["full_scale_dbm"] < least_dbm - 0.1:
            raise UnsafeError(
                f"refused: source.gain_db rose from {then['gain_db']:g} since the calibration, so "
                f"source.full_scale_dbm must be {least_dbm:.1f} or more; correct it, and calibrate again"
            )


class Preflight:
    """The plan's frames and its highest drives, checked against the bench file and the calibration."""

    def __init__(self, setup: Setup, mock: bool, frames: Frames | None = None) -> None:
        self.setup, self.mode = setup, mode_of(setup.bench, mock)
        self.warnings: list[str] = []
        self.chain = Chain.of(setup.bench, setup.bench_path.parent)
        self._load_calibration()
        self.frames = dict(frames or {})
        self.training: dict[tuple[str, str], Frame] = {}
        self.signals: dict[tuple[str, str], Signal] = {}
        self.drives: list[Drive] = []
        if setup.plan:
            self._build(setup.plan)

    def warn(self, message: str) -> None:
        _log.warning("%s", message)
        self.warnings.append(message)

    def _distrust(self, reason: str) -> None:
        self.warn(f"the calibration {reason}; run `testbed calibrate --force`")
        self.chain = replace(self.chain, trusted=False)

    def _load_calibration(self) -> None:
        path = calibration_path(self.setup, self.mode)
        if not path.exists():
            return
        calibration = load_calibration(path)
        if self.mode == "hardware" and calibration.mode != "hardware":
            raise ValueError(
                f"{path} is of a {calibration.mode} bench; run `testbed calibrate --force` on this one"
            )
        self.chain = replace(self.chain, calibration=calibration)
        if (age_days := calibration.age_days(datetime.now(UTC))) > self.setup.bench.calibration.max_age_days:
            self._distrust(f"is stale, at {age_days:.0f} days old")
        then, now = json.loads(calibration.declared), declared_levels(self.setup)
        _require_declared_gain(then["source"], now["source"], float(calibration.source_offset_db.max()))
        if changes := differences(then, now):
            self._distrust(f"is for other bench settings ({'; '.join(changes)})")

    def _build(self, plan: Plan) -> None:
        sweep, folder, calibration = plan.sweep, self.setup.plan_path.parent, self.chain.calibration
        rate_hz = plan.waveform.numerology.sample_rate_hz
        for frequency_hz in sweep.frequencies_hz:
            if frequency_hz < rate_hz / 2:
                raise ValueError(
                    f"sweep.frequencies_hz: {frequency_hz:g} Hz is under half the sample rate; is it in Hz?"
                )
            self.chain.response(frequency_hz, rate_hz)  # refuses a carrier outside a Touchstone file
            if calibration:
                calibration.require_range(frequency_hz, rate_hz)
                if min(abs(calibration.frequencies_hz - frequency_hz)) > rate_hz / 10:
                    self.warn(
                        f"{frequency_hz / 1e6:g} MHz lies between calibrated carriers, so is interpolated"
                    )
        top_dbm = sweep.top_input_dbm(self.setup.bench.amplifier.gain_db)
        for key in product(sweep.schemes, sweep.modulations):
            if key not in self.frames:
                self.frames[key] = plan.frame(*key, folder)
            self.signals[key] = signal = Signal.of(self.frames[key])
            predistorted = True in sweep.predistortion
            if predistorted:
                self.training[key] = plan.frame(*key, folder, training=True)
            crest_db = self.crest_db(*key, predistorted)
            label = f"{key[0]} at {max(sweep.levels_dbm):g} dBm" + " with predistortion" * predistorted
            self.drives += [
                Drive(hz, top_dbm, crest_db, signal.bandwidth_hz, label) for hz in sweep.frequencies_hz
            ]

    def crest_db(self, scheme: str, modulation: str, predistorted: bool) -> float:
        """The most that a waveform can have. A predistorter is held to it, on its training payload too."""
        expansion_db = self.setup.require_plan().predistortion.max_expansion_db
        return self.signals[scheme, modulation].crest_db + expansion_db * predistorted

    def require_safe(self) -> None:
        self.chain.require_safe(self.drives)

    def ask_instruments(self, control: Controller) -> None:
        """Whether they are the calibrated ones, and can serve every point."""
        if calibration := self.chain.calibration:
            then, now = json.loads(calibration.instruments), control.identities()
            for name in ("source", "receiver"):
                if then.get(name) != now[name]:
                    self._distrust(f"was made with another {name} ({then.get(name)})")
        control.chain = self.chain
        self.require_safe()
        for note in unchecked(self.chain):
            self.warn(note)
        if control.biasing:
            control.biasing.check()
        if not (plan := self.setup.plan):
            return
        longest = max(self.frames.values(), key=lambda frame: len(frame.samples))
        for frequency_hz in plan.sweep.frequencies_hz:
            peak_dbm = max(drive.input_dbm + drive.crest_db for drive in self.drives)
            peak_dbm -= self.chain.input_gain_db(frequency_hz)
            control.source.check(frequency_hz, longest.sample_rate_hz, len(longest.samples), peak_dbm)
            control.receiver.check(
                frequency_hz, longest.sample_rate_hz, capture_s(longest, plan.capture.averages)
            )


def capture_s(frame: Frame, averages: int) -> float:
    """Long enough to hold every slot of the loop that often, wherever it starts."""
    return frame.format.duration_s * (averages * 1.001 + 3 / len(frame.format.layout))


@dataclass(frozen=True)
class Checked:
    mode: str
    identities: dict[str, str]
    stations: list[Station]  # at the plan's highest peak; without a plan, at the amplifier's limit
    calibration: str | None  # its date


def check_bench(setup: Setup, *, mock: bool = False) -> Checked:
    """Identify each instrument and check the plan, if there is one. RF is switched off; the bias is left alone."""
    flight = Preflight(setup, mock)
    chain, calibration = flight.chain, flight.chain.calibration
    if not setup.plan:
        paths = [path for path in (chain.input_path, chain.output_path, chain.meter_path) if path]
        known_hz = [response.frequencies_hz for path in paths for response in path.responses]
        known_hz += [calibration.frequencies_hz] if calibration else []
        # With no carrier to go by, take the lowest that all are known at, where losses are least.
        drive = Drive(max((float(hz[0]) for hz in known_hz), default=1e9), 0.0, 0.0, 0.0, "full drive")
        flight.drives = [replace(drive, input_dbm=chain.highest_input_dbm(drive))]
    flight.require_safe()
    with (
        Interrupts() as interrupts,
        claim_bench(setup, mock, interrupts, "check") as claim,
        take_bench(claim, chain, powered=False) as control,
    ):
        flight.ask_instruments(control)
        stations = [station for station, _ in flight.chain.worst_stations(flight.drives)]
        return Checked(flight.mode, control.identities(), stations, calibration.date if calibration else None)
