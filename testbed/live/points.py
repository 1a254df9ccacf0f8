"""Measure one point: level or servo, predistortion if the plan asks, and the live analysis."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from calibration.predistortion import Predistorter
from drivers.roles import UnsupportedError
from testbed.config.axes import Setting
from testbed.live.control import Controller
from testbed.live.preflight import Preflight
from testbed.live.safety import Signal
from testbed.live.servo import START_BELOW_DB, Landing, servo
from testbed.live.watch import Watch
from testbed.offline.point import Details, Point, examine, summarise, unmeasured
from testbed.playing import Playable
from testbed.records import Burst, PointRecord
from waveforms.arrays import Complex
from waveforms.metrics import db, inner, papr_db
from waveforms.receiver.acquisition import ReceiveError
from waveforms.receiver.alignment import nmse_db

_SPARE_DB = 0.25  # later bursts may show a little more gain than the first


@dataclass(frozen=True, eq=False)
class Taken:
    burst: Burst
    played: Complex | None  # when it is not the waveform itself
    details: Details | None
    error: ReceiveError | None = None
    landing: Landing | None = None

    @property
    def output_dbm(self) -> float | None:
        return db(self.details.measurement.power) if self.details else None


class PointTaker:
    def __init__(
        self,
        control: Controller,
        flight: Preflight,
        watch: Watch,
        learned_before: Callable[[int, Setting], PointRecord | None] = lambda index, setting: None,
    ) -> None:
        self._learned_before = learned_before
        self._control, self._flight, self._plan = control, flight, flight.setup.require_plan()
        self._watch = watch

    def _take(self, playable: Playable, signal: Signal, setting: Setting, input_dbm: float) -> Taken:
        capturing = self._plan.capture
        burst = self._watch.take(
            signal, setting, input_dbm, playable.capture_s(capturing.averages), capturing
        )
        played = None if signal.samples is playable.samples else signal.samples
        try:
            return Taken(burst, played, examine(burst, playable, self._plan.analysis, played))
        except ReceiveError as error:
            return Taken(burst, played, None, error)

    def highest_input_dbm(self, setting: Setting) -> float:
        """Within the bench file's limits, less any gain that it did not declare, and within the source's range."""
        key = setting.scheme, setting.modulation
        control, signal = self._control, self._flight.signals[key]
        crest_db = self._flight.crest_db(setting.scheme, setting.modulation, setting.predistorted)
        drive = next(drive for drive in self._flight.drives if drive.frequency_hz == setting.frequency_hz)
        highest_dbm = control.chain.highest_input_dbm(replace(drive, crest_db=crest_db))
        duration_s = self._flight.playables[key].capture_s(1)
        if excess_db := self._watch.excess_db(signal, setting, drive.input_dbm, duration_s):
            highest_dbm -= excess_db + _SPARE_DB
        to_peak_db = crest_db - control.chain.input_gain_db(setting.frequency_hz)

        def can_play(input_dbm: float) -> bool:
            try:
                control.source.check(
                    setting.frequency_hz, signal.sample_rate_hz, len(signal.samples), input_dbm + to_peak_db
                )
            except UnsupportedError:
                return False
            return True

        if can_play(highest_dbm):
            return highest_dbm
        low_dbm = min(drive.input_dbm, highest_dbm)  # the plan's own top, which has been checked
        for _ in range(10):
            middle_dbm = (low_dbm + highest_dbm) / 2
            low_dbm, highest_dbm = (
                (middle_dbm, highest_dbm) if can_play(middle_dbm) else (low_dbm, middle_dbm)
            )
        return low_dbm

    def _servo(self, setting: Setting, playable: Playable, signal: Signal, start_dbm: float) -> Taken:
        takes: list[Taken] = []

        def measure(input_dbm: float) -> float | None:
            takes[:] = [self._take(playable, signal, setting, input_dbm)]
            return takes[0].output_dbm

        highest_dbm = self.highest_input_dbm(setting)
        landing = servo(measure, setting.level_dbm, start_dbm, highest_dbm)
        return replace(takes[0], landing=landing)

    def _train(self, setting: Setting, input_dbm: float) -> tuple[Predistorter, float]:
        """Learn on another payload, and keep the most linear round. Also the input that it settled on."""
        key, options = (setting.scheme, setting.modulation), self._plan.predistortion
        playable = self._flight.training[key]
        # Peaks between the samples count too, and a limited peak regrows a little there.
        limit_db = papr_db(self._flight.playables[key].samples) + options.max_expansion_db - 0.3
        current = Predistorter.untrained(options.orders.terms(generalised=True), playable.samples, limit_db)
        best, best_db = (current, input_dbm), 0.0
        for rounds in range(options.iterations + 1):
            played = current(playable.samples)
            taken = self._take(playable, Signal.of(playable, played), setting, input_dbm)
            if taken.details is None or len(taken.details.output) < len(played):
                break
            output = taken.details.output[: len(played)]
            gain = inner(playable.samples, output) / len(played)
            if (error_db := nmse_db(output, gain * playable.samples)) < best_db:
                best, best_db = (current, input_dbm), error_db
            running_away = error_db > best_db + 3
            if running_away or rounds == options.iterations:
                break
            current = current.learn(playable.samples, played, output)
            if self._plan.sweep.swept == "output":  # stay a little under the target as the gain moves
                step_db = min(setting.level_dbm - 0.1 - db(taken.details.measurement.power), 0.5)
                input_dbm = min(input_dbm + step_db, self.highest_input_dbm(setting))
        return best

    def measure(self, index: int, setting: Setting) -> tuple[PointRecord, Point, ReceiveError | None]:
        """The point's record for the log, its results, and why it has no metrics if it has none."""
        key, by_output = (setting.scheme, setting.modulation), self._plan.sweep.swept == "output"
        playable, signal, input_dbm = (
            self._flight.playables[key],
            self._flight.signals[key],
            setting.level_dbm,
        )
        if world := self._control.rig.world:
            world.begin_point(setting.seed_text, repr((setting.frequency_hz, setting.repeat)))
        taken, predistorter = None, None
        if by_output:
            start_dbm = setting.level_dbm - self._control.rig.bench.amplifier.gain_db - START_BELOW_DB
            first = replace(setting, level_dbm=setting.level_dbm - (0.5 if setting.predistorted else 0.0))
            taken = self._servo(first, playable, signal, start_dbm)
            input_dbm = taken.burst.input_dbm
        if setting.predistorted and not (taken and taken.error):
            predistorter, input_dbm = self._train(setting, input_dbm)
            signal = Signal.of(playable, predistorter(playable.samples))
            taken = self._servo(setting, playable, signal, input_dbm - 0.2) if by_output else None
        taken = taken or self._take(playable, signal, setting, input_dbm)
        record = PointRecord(
            index=index,
            setting=setting,
            burst=taken.burst,
            played=taken.played,
            predistorter=predistorter,
            target_reached=taken.landing.reached if taken.landing else None,
            servo_captures=taken.landing.captures if taken.landing else None,
        )
        if taken.details is None:
            return record, unmeasured(index, setting, str(taken.error)), taken.error
        return record, summarise(record, playable, taken.details), None
