"""Every burst into the amplifier goes through here: approached in small steps, and checked before the next."""

import contextlib
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from drivers.roles import InstrumentError
from testbed.config.axes import Condition, Setting, carrier_and_bias
from testbed.config.plan import Capturing
from testbed.live import approach
from testbed.live.bias import swept_bias
from testbed.live.capturing import ranged_burst
from testbed.live.checks import UNCALIBRATED_DB, Checks
from testbed.live.control import Controller
from testbed.live.leakage import Leakage, most_leakage_dbm
from testbed.live.preflight import Preflight
from testbed.live.safety import Drive, Signal
from testbed.live.seen import Seen
from testbed.live.silence import Silence
from testbed.records import Burst, Probe
from waveforms.metrics import db

_PROBING = Capturing(settle_s=0.0, averages=1)
_ENOUGH_DB = 20.0  # over the noise, a probe's level is good to a tenth of a decibel
_MOST_REMEMBERED = 400
_MOST_LEAKAGE_DBC, _NOTICED_LEAKAGE_DBC = -5.0, -20.0


class Watch:
    """``keep`` puts a probe in the log, and ``warn`` tells the user of something once."""

    def __init__(
        self,
        control: Controller,
        flight: Preflight,
        keep: Callable[[Probe, Burst], None],
        warn: Callable[[str], None],
    ) -> None:
        self._control, self._flight, self._keep, self._warn = control, flight, keep, warn
        self._histories: dict[Condition | None, list[Seen]] = defaultdict(list)  # by carrier and bias
        self._visit: list[Seen] = []  # since the last change of either
        self._leakages: dict[Condition | None, Leakage] = {}
        self._place: Condition | None = None
        self._biased_for: tuple[float | None, float | None] | None = None
        self._silence = self._new_silence()
        control.recurring = set(flight.signals.values())

    def _new_silence(self) -> Silence:
        # Noise that is subtracted from a figure has to be that point's own.
        shares = not self._flight.setup.require_plan().analysis.noise_correction
        return Silence(
            self._control, lambda burst, problem: self._stopped(burst, None, [problem]), shares=shares
        )

    @property
    def _history(self) -> list[Seen]:
        return self._histories[self._place]

    @property
    def _frequency_hz(self) -> float:
        assert self._place
        return self._place.frequency_hz

    def bias_for(self, setting: Setting, signal: Signal | None = None) -> None:
        control, flight, wanted = self._control, self._flight, (setting.drain_v, setting.quiescent_a)
        first = (signal or flight.signals[setting.waveform, setting.modulation], setting.frequency_hz)
        if wanted != self._biased_for or control.needs_bias_down(*first):
            control.bias_up(flight.chain, flight.drives, swept_bias(flight.setup.bench.bias, *wanted), first)
            self._biased_for, self._place = wanted, None

    def _load(self, signal: Signal, setting: Setting) -> None:
        self.bias_for(setting, signal)
        self._control.load(signal, setting.frequency_hz)
        if (place := carrier_and_bias(setting)) != self._place:
            self._place, self._visit, self._silence = place, [], self._new_silence()
            self._leakages[place] = self._measure_leakage(signal)

    def _measure_leakage(self, signal: Signal) -> Leakage:
        control, world = self._control, self._control.rig.world
        if not control.radio:
            return Leakage()
        with world.aside("leakage") if world else contextlib.nullcontext():
            leakage = Leakage.measure(control, signal, self._frequency_hz)
        if leakage.output_dbm <= most_leakage_dbm(control, self._frequency_hz):
            return leakage
        self._warn(
            f"with the radio sending zeros the output is {leakage.output_dbm:.1f} dBm, too much to put down to its "
            "LO's leakage, so it counts as gain; check the pads, or lower source.gain_db and source.full_scale_dbm"
        )
        return Leakage()

    def excess_db(self, signal: Signal, setting: Setting, input_dbm: float, duration_s: float) -> float:
        """How far under the declared input limit the servo and the search have to stay. It may take a probe."""
        if not (history := self._histories[place := carrier_and_bias(setting)]):
            self._load(signal, setting)
            level_dbm = approach.first_probe_dbm(self._control.chain, self._control.drive(input_dbm))
            self._probe(signal, level_dbm, duration_s)
        chain = self._flight.chain.at_bias(swept_bias(self._flight.setup.bench.bias, setting.drain_v, None))
        return approach.input_excess_db(chain, history) + self._leakages[place].headroom_db(chain)

    def _require_room_for_leakage(self, drive: Drive) -> None:
        chain = self._control.chain
        if headroom_db := self._leakages[self._place].headroom_db(chain):
            highest_dbm = chain.highest_input_dbm(drive) - approach.input_excess_db(chain, self._history)
            if (over_db := drive.input_dbm + headroom_db - highest_dbm) > 0:
                raise InstrumentError(
                    f"stopped before {drive.input_dbm:.1f} dBm of input: with the source's LO leakage, its peaks would "
                    f"pass amplifier.max_input_dbm by {over_db:.1f} dB. Lower the level by as much"
                )

    def take(
        self, signal: Signal, setting: Setting, input_dbm: float, duration_s: float, capturing: Capturing
    ) -> Burst:
        self._load(signal, setting)
        control = self._control
        drive = control.drive(input_dbm)
        control.chain.require_safe([drive])
        while (
            level_dbm := approach.next_probe_dbm(control.chain, drive, self._history, self._visit)
        ) is not None:
            self._probe(signal, level_dbm, duration_s)

        def judge(burst: Burst, may_look_again: bool) -> bool:
            self._judge(burst, signal, may_look_again)
            return False

        self._require_room_for_leakage(drive)
        self._protect_receiver(drive)
        burst, seen = ranged_burst(control, input_dbm, duration_s, capturing, judge), self._history[-1]
        floor_dbm = seen.noise_dbm + db(burst.sample_rate_hz / signal.likeness.width_hz)
        burst = self._silence.after(burst, duration_s, floor_dbm, f"{setting.frequency_hz} {setting.repeat}")
        self._require_clear_of_leakage(burst)
        return self._leakages[self._place].off_the_sensor(burst)

    def _require_clear_of_leakage(self, burst: Burst) -> None:
        """The analysis fits leakage that is on the carrier and under the signal, and no other."""
        leakage, seen = self._leakages[self._place], self._history[-1]
        if not (leakage.line_mw and seen.found):
            return
        leakage_dbc = db(leakage.line_mw) - seen.receiver_dbm
        cure = f"set source.lo_offset_hz = {0.8 * burst.sample_rate_hz:g}, or lower source.gain_db"
        if leakage_dbc > _MOST_LEAKAGE_DBC:
            problem = (
                f"the source's LO leakage is at {leakage_dbc:+.0f} dBc, so the figures would be wrong; {cure}"
            )
            raise self._stopped(burst, seen, [problem])
        if leakage_dbc > _NOTICED_LEAKAGE_DBC:
            self._warn(
                f"the source's LO leakage lies in the capture, strong enough to affect the figures; {cure}"
            )

    def _protect_receiver(self, drive: Drive) -> None:
        self._control.least_attenuation_db = approach.attenuation_db(
            self._control.chain, drive, self._history
        )

    def _probe(self, signal: Signal, input_dbm: float, duration_s: float) -> None:
        control, world = self._control, self._control.rig.world
        spare_db = UNCALIBRATED_DB if self._visit else approach.MISTAKE_DB

        def judge(burst: Burst, may_look_again: bool) -> bool:
            seen = self._judge(burst, signal, may_look_again)
            self._log(burst, seen, None)
            return seen.found and seen.receiver_dbm > seen.noise_dbm + _ENOUGH_DB

        self._require_room_for_leakage(control.drive(input_dbm))
        self._protect_receiver(control.drive(input_dbm))
        with world.aside(f"probe {input_dbm:.3f}") if world else contextlib.nullcontext():
            look_s = min(signal.likeness.look_s, duration_s)
            burst = ranged_burst(control, input_dbm, look_s, _PROBING, judge, spare_db)
        # A verdict that waited for a finer range is due, if there was none.
        seen = self._history[-1]
        if not seen.found and (
            problems := Checks(control.chain, self._frequency_hz, seen, self._history[:-1]).problems(
                may_look_again=False
            )
        ):
            raise self._stopped(burst, seen, problems)

    def _judge(self, burst: Burst, signal: Signal, may_look_again: bool) -> Seen:
        control = self._control
        if not np.isfinite(burst.capture).all():
            raise self._stopped(burst, None, ["the receiver's capture holds NaN or infinite samples"])
        seen = self._leakages[self._place].seen(burst, signal, control.chain, self._frequency_hz)
        checks = Checks(control.chain, self._frequency_hz, seen, self._history)
        problems = checks.problems(may_look_again=may_look_again)
        if control.biasing and (problem := control.biasing.idle_problem()):
            problems.append(problem)
        if problems:
            raise self._stopped(burst, seen, problems)
        self._remember(seen)
        self._note_doubts(seen, checks.highest_gain_db())
        return seen

    def _remember(self, seen: Seen) -> None:
        """A long run keeps its first bursts, against which decay shows, its highest, and its latest."""
        for bursts in (self._history, self._visit):
            bursts.append(seen)
            if len(bursts) > _MOST_REMEMBERED:
                middle = bursts[_MOST_REMEMBERED // 2 : -1]
                highest = {
                    max(middle, key=lambda s: s.input_dbm),
                    max(middle, key=lambda s: s.input_peak_dbm),
                }
                bursts[_MOST_REMEMBERED // 2 : -1] = highest

    def _note_doubts(self, seen: Seen, gain_db: float | None) -> None:
        declared_db = self._control.chain.bench.amplifier.gain_db
        if seen.fading and seen.sensor_floor_dbm is None:
            self._warn(
                "the path to the receiver fades and no power sensor is on the output, so gain and output power "
                "cannot be checked to better than 12 dB"
            )
        elif len(self._history) == 1 and gain_db is not None and gain_db < declared_db - UNCALIBRATED_DB:
            self._warn(
                f"at {self._frequency_hz / 1e6:g} MHz the gain is {gain_db:z.0f} dB, where amplifier.gain_db is "
                f"{declared_db:g}; if a path has more loss than declared, the powers are wrong by as much"
            )

    def _log(self, burst: Burst, seen: Seen | None, problem: str | None) -> None:
        probe = Probe(
            time=burst.time,
            frequency_hz=self._frequency_hz,
            input_dbm=burst.input_dbm,
            output_dbm=seen.measured_dbm if seen else None,
            meter_dbm=burst.meter_dbm,
            problem=problem,
        )
        with self._control.interrupts.held():
            self._keep(probe, burst if problem else replace(burst, rf_record_v=None, rf_sample_rate_hz=None))

    def _stopped(self, burst: Burst, seen: Seen | None, problems: list[str]) -> InstrumentError:
        where = f"stopped at {burst.input_dbm:.1f} dBm of input, {self._frequency_hz / 1e6:g} MHz: "
        message = where + "\nAlso, ".join(problems)
        with contextlib.suppress(OSError):  # a full disk must not hide the reason
            self._log(burst, seen, message)
        return InstrumentError(message)
