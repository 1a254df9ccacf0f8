"""Everything that can refuse a plan does so here, before RF goes on."""

import json
import logging
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from calibration.bench import load_calibration
from captures.formats import halves
from testbed.config.axes import BIAS_AXES
from testbed.config.bench import Bias
from testbed.config.plan import Plan
from testbed.config.reading import differences, resolve
from testbed.config.setup import Setup
from testbed.live.bias import swept_bias
from testbed.live.checks import unchecked
from testbed.live.control import Controller
from testbed.live.coverage import Coverage, require_sound_bands, warn_of_mask, warn_of_own_leakage
from testbed.live.file_waveforms import fit_to_bench, read_waveform
from testbed.live.headroom import most_input_dbm, starting_input_dbm
from testbed.live.rig import mode_of
from testbed.live.safety import Chain, Drive, Signal, UnsafeError
from testbed.playing import Playable, PlayedFile, PlayedFrame

_log = logging.getLogger("testbed")
LOW_PEAK_DBM = -20.0
Key = tuple[str, str]  # waveform and modulation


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
    """The plan's waveforms and its highest drives, checked against the bench file and the calibration."""

    def __init__(self, setup: Setup, mock: bool, earlier: Mapping[Key, Playable] | None = None) -> None:
        """``earlier`` is what a run that is being resumed has played so far."""
        self.setup, self.mode = setup, mode_of(setup.bench, mock)
        self.warnings: list[str] = []
        self.chain = Chain.of(setup.bench, setup.bench_path.parent)
        self._load_calibration()
        self._resumed = earlier is not None
        self.playables = dict(earlier or {})
        self.training: dict[Key, Playable] = {}
        self.signals: dict[Key, Signal] = {}
        self.drives: list[Drive] = []
        self.biases: list[Bias | None] = [setup.bench.bias]
        if setup.plan:
            self._build(setup.plan)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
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

    def _require_covered(self, plan: Plan, rate_hz: float) -> None:
        for frequency_hz in plan.sweep.frequencies_hz:
            if frequency_hz < rate_hz / 2:
                raise ValueError(
                    f"sweep.frequencies_hz: {frequency_hz:g} Hz is under half the sample rate; is it in Hz?"
                )
            self.chain.response(frequency_hz, rate_hz)  # refuses a carrier outside a Touchstone file
            if self.chain.calibration:
                self.chain.calibration.require_range(frequency_hz, rate_hz)

    def _file(self, plan: Plan, name: str) -> Playable:
        folder, stored = self.setup.plan_path.parent, self.playables.get((name, plan.sweep.modulations[0]))
        path = resolve(plan.file_table(name).path, folder)
        if stored and not (path.exists() or halves.split(path)):
            return stored
        file = read_waveform(plan, name, folder, self.warn)
        if isinstance(stored, PlayedFile) and stored.digest != file.digest:
            raise ValueError(
                f"the file of schemes.{name} has changed since the log was begun, so it cannot be resumed"
            )
        return stored or file

    def _build(self, plan: Plan) -> None:
        sweep, folder, calibration = plan.sweep, self.setup.plan_path.parent, self.chain.calibration
        if sweep.chooses_levels and not plan.limits.bounds(sweep.modulations[0]):
            raise ValueError("with every limit dropped there is no answer to climb to; give sweep.input_dbm")
        self.biases = [
            swept_bias(self.setup.bench.bias, *pair) for pair in product(*map(sweep.values_of, BIAS_AXES))
        ]
        rate_hz = plan.waveform.numerology.sample_rate_hz
        if not all(map(plan.is_file, sweep.schemes)):
            self._require_covered(plan, rate_hz)
        for frequency_hz in sweep.frequencies_hz:
            if calibration and min(abs(calibration.frequencies_hz - frequency_hz)) > rate_hz / 10:
                calibration.require_range(frequency_hz, 0.0)
                self.warn(f"{frequency_hz / 1e6:g} MHz lies between calibrated carriers, so is interpolated")
        if True in sweep.predistortion and (ignored := plan.predistortion.ignored):
            self.warn(ignored)
        for name in plan.waveforms:
            file = self._file(plan, name) if plan.is_file(name) else None
            for key in product([name], sweep.modulations):
                self._add(plan, key, file or self.playables.get(key) or PlayedFrame(plan.frame(*key, folder)))
        self._list_drives(plan)

    def _add(self, plan: Plan, key: Key, playable: Playable) -> None:
        self.playables[key], self.signals[key] = playable, Signal.of(playable)
        if True not in plan.sweep.predistortion:
            return
        if isinstance(playable, PlayedFile):
            self.training[key] = replace(playable, loop=playable.loop.reversed())
        else:
            self.training[key] = PlayedFrame(plan.frame(*key, self.setup.plan_path.parent, training=True))

    def _drive(self, key: Key, frequency_hz: float, input_dbm: float, label: str) -> Drive:
        predistorted = True in self.setup.require_plan().sweep.predistortion
        label = f"{key[0]} {label}{' with predistortion' if predistorted else ''}"
        return Drive(
            frequency_hz, input_dbm, self.crest_db(*key, predistorted), self.signals[key].bandwidth_hz, label
        )

    def start_dbm(self, key: Key, frequency_hz: float, drain_v: float | None = None) -> float:
        """Where a run that chooses its own levels begins."""
        drive = self._drive(key, frequency_hz, 0.0, "")
        return starting_input_dbm(self.setup.require_plan().sweep, self.chain, drive, drain_v)

    def _list_drives(self, plan: Plan) -> None:
        """The highest that the plan names; or where it names none, the first."""
        sweep, self.drives = plan.sweep, []
        for key, hz in product(self.signals, sweep.frequencies_hz):
            if sweep.chooses_levels:
                self.drives.append(self._drive(key, hz, self.start_dbm(key, hz), "at its first level"))
            else:
                top_dbm = sweep.top_input_dbm(self.setup.bench.amplifier.gain_db)
                self.drives.append(self._drive(key, hz, top_dbm, f"at {max(sweep.levels_dbm):g} dBm"))

    @property
    def highest_drives(self) -> list[Drive]:
        """A run that chooses its own levels may go as far as the limits allow."""
        if not (self.setup.plan and (sweep := self.setup.plan.sweep).chooses_levels):
            return self.drives
        return [replace(drive, input_dbm=most_input_dbm(sweep, self.chain, drive)) for drive in self.drives]

    def _needed_peak_dbm(self, plan: Plan) -> float:
        """That the source has to give. A run that chooses its own levels makes do with what it has."""
        peak_dbm = max(drive.input_dbm + drive.crest_db for drive in self.drives)
        return min(peak_dbm, LOW_PEAK_DBM) if plan.sweep.chooses_levels else peak_dbm

    def crest_db(self, scheme: str, modulation: str, predistorted: bool) -> float:
        """The most that a waveform can have. A predistorter is held to it, on its training payload too."""
        expansion_db = self.setup.require_plan().predistortion.max_expansion_db if predistorted else 0.0
        return self.signals[scheme, modulation].crest_db + expansion_db

    @property
    def worst_chain(self) -> Chain:
        """At the highest drain voltage of the plan."""
        return self.chain.at_bias(max(self.biases, key=lambda bias: bias.drain_v if bias else 0.0))

    def require_safe(self) -> None:
        self.worst_chain.require_safe(self.highest_drives)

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
        for bias in self.biases:
            if control.biasing and bias:
                replace(control.biasing, settings=bias).check()
        if plan := self.setup.plan:
            self._ask_for_waveforms(plan, control)

    def _ask_for_waveforms(self, plan: Plan, control: Controller) -> None:
        def serve(peak_dbm: float, rate_hz: float, samples: int, capture_s: float) -> None:
            self._require_covered(plan, rate_hz)
            require_served(control, plan.sweep.frequencies_hz, peak_dbm, rate_hz, samples, capture_s)

        # At a low level, so that a level out of range is not taken for the rate's fault.
        serve_low = partial(serve, min(self._needed_peak_dbm(plan), LOW_PEAK_DBM))
        # Frames first: a radio sets its clock by the first rate that it is asked for, and only a file can adapt.
        frames = [each for each in self.playables.values() if isinstance(each, PlayedFrame)]
        if 0 < len(frames) < len(self.playables):
            frame = frames[0]
            serve_low(frame.sample_rate_hz, len(frame.samples), frame.capture_s(plan.capture.averages))
        for name in plan.waveforms:
            file = self.playables[name, plan.sweep.modulations[0]]
            if isinstance(file, PlayedFile) and not self._resumed:
                file = fit_to_bench(file, name, plan, serve_low, self.warn)
                for key in product([name], plan.sweep.modulations):
                    self._add(plan, key, file)
        self._list_drives(plan)
        self.require_safe()
        peak_dbm = self._needed_peak_dbm(plan)
        longest = {
            each.sample_rate_hz: each
            for each in sorted(self.playables.values(), key=lambda p: len(p.samples))
        }
        for rate_hz, playable in longest.items():
            serve(peak_dbm, rate_hz, len(playable.samples), playable.capture_s(plan.capture.averages))
        self._check_coverage(plan, Coverage(plan, control, serve_low, self.warn))

    def _check_coverage(self, plan: Plan, coverage: Coverage) -> None:
        playables = {name: self.playables[name, plan.sweep.modulations[0]] for name in plan.waveforms}
        frames = [name for name in playables if not plan.is_file(name)]
        for name, playable in playables.items():
            if name not in frames[1:]:  # they are all as wide
                require_sound_bands(plan, name, playable)
                coverage.check_width(name, playable)
                coverage.check_mask(name, playable)
        coverage.check_range(self.drives)
        warn_of_own_leakage(plan, playables, self.warn)
        warn_of_mask(plan, playables, self.chain, self.drives, self.warn)


def require_served(
    control: Controller,
    frequencies_hz: list[float],
    peak_dbm: float,
    rate_hz: float,
    samples: int,
    capture_s: float,
) -> None:
    """``peak_dbm`` is at the amplifier's input."""
    for frequency_hz in frequencies_hz:
        source_dbm = peak_dbm - control.chain.input_gain_db(frequency_hz)
        control.source.check(frequency_hz, rate_hz, samples, source_dbm)
        control.receiver.check(frequency_hz, rate_hz, capture_s)
        if check_meter := getattr(control.meter, "check", None):  # optional in a driver
            check_meter(frequency_hz)
