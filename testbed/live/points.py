"""Measure one point: level or servo, predistortion if the plan asks, and the live analysis."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from calibration.predistortion import Predistorter
from drivers.roles import UnsupportedError
from testbed.config.axes import Setting, carrier_and_bias
from testbed.config.masks import mask_of
from testbed.live.control import Controller
from testbed.live.linearising import Lineariser, Round
from testbed.live.preflight import LOW_PEAK_DBM, Preflight
from testbed.live.safety import Signal
from testbed.live.scores import Score
from testbed.live.servo import START_BELOW_DB, TOLERANCE_DB, Landing, servo
from testbed.live.watch import Watch
from testbed.offline.before_after import plain_of
from testbed.offline.point import Details, Point, examine, summarise, unmeasured
from testbed.offline.predistorted import DID_NOT_HOLD, NOT_LEARNED, NOTHING_KEPT, SELF_SCORED, UNSEEN
from testbed.playing import Playable, PlayedFile
from testbed.records import Burst, Learning, PointRecord
from waveforms.arrays import Complex
from waveforms.metrics import db
from waveforms.receiver.acquisition import ReceiveError

_SPARE_DB = 0.25  # later bursts may show a little more gain than the first
_MOST_FOLLOWED_DB = 0.5  # by which the input rises in one round of learning


Outcome = tuple[Point, ReceiveError | None]  # with why it has no metrics, if it has none


@dataclass(frozen=True, eq=False)
class Taken:
    burst: Burst
    played: Complex | None  # when it is not the waveform itself
    examined: Callable[[], Details | ReceiveError]  # worked out once, and only when it is asked for
    landing: Landing | None = None

    @property
    def details(self) -> Details | None:
        return found if isinstance(found := self.examined(), Details) else None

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

        @cache
        def examined() -> Details | ReceiveError:
            try:
                return examine(burst, playable, self._plan.analysis, played)
            except ReceiveError as error:
                return error

        return Taken(burst, played, examined)

    def make_ready(self, setting: Setting, last: Setting) -> None:
        """Load a point's waveform ahead of its turn, unless that takes a retune, which may need a burst."""
        signal = self._flight.signals[setting.waveform, setting.modulation]
        same_place = carrier_and_bias(setting) == carrier_and_bias(last)
        if same_place and not self._control.needs_bias_down(signal, setting.frequency_hz):
            self._control.load(signal, setting.frequency_hz)

    def highest_input_dbm(self, setting: Setting) -> float:
        """Within the bench file's limits, less any gain that it did not declare, and within the source's range."""
        key = setting.waveform, setting.modulation
        control, signal = self._control, self._flight.signals[key]
        crest_db = self._flight.crest_db(setting.waveform, setting.modulation, setting.predistorted)
        drive = next(drive for drive in self._flight.drives if drive.frequency_hz == setting.frequency_hz)
        highest_dbm = control.chain.highest_input_dbm(replace(drive, crest_db=crest_db))
        duration_s = self._flight.playables[key].capture_s(1)
        if excess_db := self._watch.excess_db(signal, setting, drive.input_dbm, duration_s):
            highest_dbm -= excess_db + _SPARE_DB
        highest_dbm = min(highest_dbm, self._plan.sweep.ceiling_dbm)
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
        checked_dbm = LOW_PEAK_DBM - crest_db if self._plan.sweep.chooses_levels else math.inf
        low_dbm = min(drive.input_dbm, checked_dbm, highest_dbm)  # the source has been asked about this one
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

    def _at_level(self, setting: Setting, signal: Signal, start_dbm: float | None = None) -> Taken:
        """The plan's waveform, or a signal in its place. ``start_dbm`` is where a servo begins."""
        playable = self._flight.playables[setting.waveform, setting.modulation]
        if self._plan.sweep.swept == "input":
            return self._take(playable, signal, setting, setting.level_dbm)
        if start_dbm is None:
            start_dbm = setting.level_dbm - self._control.rig.bench.amplifier.gain_db - START_BELOW_DB
        return self._servo(setting, playable, signal, start_dbm)

    def _learn(self, index: int, setting: Setting, lineariser: Lineariser, plain: Taken) -> Round | None:
        def play(signal: Signal, input_dbm: float) -> tuple[Burst, Details | None]:
            taken = self._take(lineariser.playable, signal, setting, input_dbm)
            return taken.burst, taken.details

        def follow(input_dbm: float, output_dbm: float) -> float:
            """Towards an output target, from below, as predistortion moves the gain."""
            if plain.landing is None:
                return input_dbm
            step_db = min(setting.level_dbm - TOLERANCE_DB / 2 - output_dbm, _MOST_FOLLOWED_DB)
            return min(
                input_dbm + step_db if plain.landing.reached else input_dbm, self.highest_input_dbm(setting)
            )

        input_dbm = plain.landing.input_dbm if plain.landing else setting.level_dbm
        return lineariser.learn(play, input_dbm, follow, self._learned_before(index, setting))

    def _predistorted(
        self, index: int, setting: Setting, plain: Taken
    ) -> tuple[Taken, Predistorter | None, Learning | None]:
        """What was learned is played only if it also beats ``plain``, the plan's own waveform at this level."""
        if plain.details is None:
            return plain, None, None
        key, flight, options = (setting.waveform, setting.modulation), self._flight, self._plan.predistortion
        playable, mask = flight.playables[key], mask_of(self._plan.limits.mask)
        before = Score.of(plain.details, playable, mask)
        lineariser = Lineariser(options, playable, flight.training[key], flight.crest_db(*key, True), mask)
        kept = self._learn(index, setting, lineariser, plain)
        learning = Learning(
            method=options.method or "polynomial",
            kept=0,
            evm_db=np.array([score.evm_db for score in lineariser.scores], float),
            aclr_db=np.array([score.aclr_db for score in lineariser.scores], float),
            started_from=lineariser.started_from,
            warning=NOTHING_KEPT if len(lineariser.scores) > 1 else NOT_LEARNED,
            plain=plain_of(plain.details, playable, before.aclr_db),
        )
        if kept and (applied := lineariser.apply(kept)):
            predistorter, signal = applied
            taken = self._at_level(setting, signal, kept.input_dbm)
            if taken.details and (after := Score.of(taken.details, playable, mask)).beats(before):
                notes = after.doubts(before)
                if not after.sees_both_sides:
                    notes.append(UNSEEN)
                if predistorter and isinstance(playable, PlayedFile) and playable.loop.is_own_reverse:
                    notes.append(SELF_SCORED)
                warning = "\n".join(notes) or None
                return taken, predistorter, replace(learning, kept=kept.number, warning=warning)
            learning = replace(learning, warning=DID_NOT_HOLD)
        start_dbm = plain.landing.input_dbm if plain.landing else None
        return self._at_level(setting, flight.signals[key], start_dbm), None, learning

    def measure(self, index: int, setting: Setting) -> tuple[PointRecord, Callable[[], Outcome]]:
        """The point's record for the log, and its analysis, which needs no instrument and may run in any thread."""
        key = setting.waveform, setting.modulation
        playable = self._flight.playables[key]
        if world := self._control.rig.world:
            world.begin_point(setting.seed_text, repr((setting.frequency_hz, setting.repeat)))
        taken, predistorter, learning = self._at_level(setting, self._flight.signals[key]), None, None
        if setting.predistorted:
            taken, predistorter, learning = self._predistorted(index, setting, taken)
        record = PointRecord(
            index=index,
            setting=setting,
            burst=taken.burst,
            played=taken.played,
            predistorter=predistorter,
            learning=learning,
            target_reached=taken.landing.reached if taken.landing else None,
            servo_captures=taken.landing.captures if taken.landing else None,
        )

        def analyse() -> Outcome:
            if isinstance(found := taken.examined(), ReceiveError):
                return unmeasured(index, setting, str(found)), found
            return summarise(record, playable, found, self._plan.limits), None

        return record, analyse
