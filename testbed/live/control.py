"""The one place that every command goes through to reach a bench: it is checked, guarded and left safe."""

import contextlib
import json
import logging
import os
import signal
import time
from collections.abc import Iterator
from dataclasses import replace

from drivers.roles import Attenuator, Capture, InstrumentError, PowerMeter, Receiver, Source
from testbed.config.setup import Setup
from testbed.live.bias import Biasing
from testbed.live.guardian import Guardian
from testbed.live.interrupts import Interrupts
from testbed.live.locks import BusyError, bench_keys, hold
from testbed.live.rig import NotSafeError, Rig
from testbed.live.safety import Chain, Drive, Signal

_log = logging.getLogger("testbed")
_RETAKES = 3


class Controller:
    """RF is on only inside ``transmitting``, so it is off for every upload, retune and range change."""

    def __init__(self, rig: Rig, chain: Chain, interrupts: Interrupts, guardian: Guardian | None) -> None:
        self.rig, self.chain, self.interrupts = rig, chain, interrupts
        self.source: Source = rig.instruments["source"]
        self.receiver: Receiver = rig.instruments["receiver"]
        self.meter: PowerMeter | None = rig.instruments.get("power_meter")
        self.attenuation_db = 0.0
        self._attenuator: Attenuator | None = rig.instruments.get("attenuator")
        self._guardian = guardian
        self._loaded: tuple[Signal, float] | None = None
        self._tuned: tuple[float, float] | None = None
        self._biased = False
        self.biasing = None
        if rig.bench.bias:
            self.biasing = Biasing(
                rig.bench.bias, rig.instruments["drain"], rig.instruments.get("gate"), self.wait
            )

    def alive(self) -> None:
        self.interrupts.check()
        if self._guardian:
            self._guardian.beat()

    def wait(self, duration_s: float) -> None:
        """Settling time, which only real hardware needs. The bias is watched throughout a long one."""
        deadline = time.monotonic() + duration_s * (self.rig.mode == "hardware")
        self.alive()
        while (left_s := deadline - time.monotonic()) > 0:
            time.sleep(min(left_s, 0.25))
            self.alive()
            if left_s > 0.25:
                self.read_bias()

    @contextlib.contextmanager
    def waiting_for_a_person(self) -> Iterator[None]:
        self.switch_off()
        if self._guardian:
            self._guardian.pause()
        yield
        self.alive()

    def _require_guardian(self) -> None:
        self.alive()
        if self._guardian:
            self._guardian.require()

    def identities(self) -> dict[str, str]:
        return {name: instrument.identity() for name, instrument in self.rig.instruments.items()}

    def read_back(self) -> str:
        return json.dumps({name: instrument.read_back() for name, instrument in self.rig.instruments.items()})

    def switch_off(self) -> None:
        self._biased = False
        with self.interrupts.held():
            if problems := self.rig.make_safe():
                raise InstrumentError("; ".join(problems))

    def bias_up(self, drives: list[Drive]) -> None:
        """From whatever state the last user left. The receiver is protected first: an amplifier can oscillate."""
        self.switch_off()
        self._set_attenuation(max(self.chain.least_attenuation_db(drive) for drive in drives))
        self._require_guardian()
        if self.biasing:
            self.biasing.up()
            self._biased = True

    def read_bias(self) -> dict[str, float]:
        return self.biasing.read() if self.biasing and self._biased else {}

    def load(self, waveform: Signal, frequency_hz: float, receiver_offset_hz: float = 0.0) -> None:
        self.alive()
        if self._loaded != (waveform, frequency_hz):
            self._loaded = None
            self.source.load(waveform.samples, waveform.sample_rate_hz, frequency_hz)
            self._loaded = waveform, frequency_hz
        if self._tuned != (tuning := (frequency_hz + receiver_offset_hz, waveform.sample_rate_hz)):
            self.receiver.tune(*tuning)
            self._tuned = tuning

    def drive(self, input_dbm: float) -> Drive:
        """The loaded waveform at a level."""
        if self._loaded is None:
            raise ValueError("no waveform is loaded")
        waveform, frequency_hz = self._loaded
        return Drive(frequency_hz, input_dbm, waveform.crest_db, waveform.bandwidth_hz)

    def _set_attenuation(self, attenuation_db: float) -> None:
        if self._attenuator:
            self.attenuation_db = self._attenuator.set_attenuation(attenuation_db)

    def set_range(self, peak_dbm: float, drive: Drive) -> float:
        """Fit receiver and attenuator to a peak at the end of the output path; the full scale there."""
        attenuation_db = self.chain.least_attenuation_db(drive)
        full_scale_dbm = self.receiver.set_range(peak_dbm - attenuation_db)
        if fitted := self.rig.bench.attenuator:
            self._set_attenuation(min(max(attenuation_db, peak_dbm - full_scale_dbm), fitted.max_db))
        return full_scale_dbm + self.attenuation_db

    @contextlib.contextmanager
    def transmitting(self, input_dbm: float) -> Iterator[float]:
        """RF on at this mean input power; gives the power as read back. The limits are checked on both."""
        drive = self.drive(input_dbm)
        gain_db = self.chain.input_gain_db(drive.frequency_hz)
        self.chain.require_safe([drive], self.attenuation_db)
        actual_dbm = self.source.set_level(input_dbm - gain_db) + gain_db
        self.chain.require_safe([replace(drive, input_dbm=actual_dbm)], self.attenuation_db)
        self._require_guardian()
        try:
            self.source.rf_on()
            self.read_bias()
            yield actual_dbm
        except BaseException:
            # The shutdown that follows tries again, and reports; this failure must not hide the first.
            with self.interrupts.held(), contextlib.suppress(InstrumentError):
                self.source.rf_off()
            raise
        self.source.rf_off()

    def capture(self, duration_s: float) -> Capture:
        """With RF on. A capture during which the playback had a gap is retaken."""
        for _ in range(_RETAKES + 1):
            faults = self.source.faults()
            capture = self.receiver.capture(duration_s)
            self.alive()
            if self.source.faults() == faults:
                return capture
        raise InstrumentError(
            f"source: the playback had gaps in {_RETAKES + 1} captures running; lower the rate"
        )


@contextlib.contextmanager
def take_bench(
    setup: Setup, chain: Chain, mock: bool, interrupts: Interrupts, *, powered: bool = True
) -> Iterator[Controller]:
    """Lock and open the bench, RF off. However the block ends, RF ends off, and the bias down if ``powered``."""
    rig = Rig(setup.bench, setup.bench_path.parent, mock)
    keys = bench_keys(setup.bench, setup.bench_path, rig.mode)
    with hold(keys):
        with hold(keys, "guardian"):
            pass
        # Emulators and the simulator end with this process, and leave nothing to guard.
        guardian = Guardian(setup.bench, keys) if powered and rig.mode == "hardware" else None
        rig.context.transcript.on_line = guardian.beat if guardian else None
        failure, handled, opening = None, False, "source"
        try:
            for opening in setup.bench.instruments:
                rig.open(opening)
                if opening == "source":
                    rig.instruments["source"].rf_off()
            yield Controller(rig, chain, interrupts, guardian)
        except BaseException as error:
            failure = error
            raise
        finally:
            with interrupts.held():
                try:
                    # Nothing was switched on through an instrument that never opened, and its error says so.
                    unopened = () if opening in rig.instruments else (opening,)
                    problems = rig.make_safe(bias=powered, skip=unopened)
                    handled = True
                finally:
                    rig.close()
                    if guardian:
                        guardian.close(dismiss=handled)
            if problems:
                cause = [f"the run had stopped because: {failure}"] if failure else []
                raise NotSafeError([*problems, *cause]) from failure


def switch_off(setup: Setup, *, mock: bool = False) -> None:
    """Make the bench safe, after stopping any run that holds it. Raises, naming what is out of reach."""
    rig = Rig(setup.bench, setup.bench_path.parent, mock)
    keys = bench_keys(setup.bench, setup.bench_path, rig.mode)
    with Interrupts() as interrupts, contextlib.ExitStack() as stack:
        try:
            stack.enter_context(hold(keys))
        except BusyError as busy:
            if busy.process_id is None or busy.process_id == os.getpid():
                raise
            _log.warning("stopping process %d, which holds the bench", busy.process_id)
            os.kill(busy.process_id, signal.SIGTERM)
            stack.enter_context(hold(keys, timeout_s=setup.bench.guardian.hang_s + 10))
        stack.enter_context(hold(keys, "guardian", timeout_s=120))
        stack.callback(rig.close)
        with interrupts.held():
            if problems := rig.make_safe():
                raise NotSafeError(problems)
