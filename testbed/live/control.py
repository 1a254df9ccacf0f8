"""The one place that every command goes through to reach a bench: it is checked, guarded and left safe."""

import contextlib
import json
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from drivers.roles import (
    Attenuator,
    Capture,
    InstrumentError,
    PowerMeter,
    RadioSource,
    RateError,
    Receiver,
    Source,
    StoringSource,
    offering,
)
from testbed.config.bench import Bias
from testbed.config.plan import Plan
from testbed.live.bias import Biasing, OperatingPoint
from testbed.live.claim import Claim
from testbed.live.news import margins_of
from testbed.live.safety import Chain, Drive, Signal, UnsafeError
from testbed.live.session import Session
from waveforms.schemes.base import MAX_OVERSAMPLING

_RETAKES = 3
_NO_DRIVE_DBM = -200.0
_ROUNDING_DB = 1.0  # the coarsest step of level that a source may have


class Controller:
    """RF is on only inside ``transmitting`` and ``leaking``, so it is off for every upload, retune and range change."""

    def __init__(self, session: Session, chain: Chain) -> None:
        self._session, self._claim = session, session.claim
        self.rig, self.chain, self.interrupts = session.rig, chain, session.claim.interrupts
        self.news = session.claim.news
        instruments = self.rig.instruments
        self.source: Source = instruments["source"]
        self.radio = self.source if isinstance(self.source, RadioSource) else None
        self.receiver: Receiver = instruments["receiver"]
        self.meter: PowerMeter | None = instruments.get("power_meter")
        self.attenuation_db = 0.0
        self.least_attenuation_db = 0.0  # what the measured levels call for, beside the declared ones
        self.recurring: set[Signal] = set()  # waveforms that are worth keeping in the source
        self._attenuator: Attenuator | None = instruments.get("attenuator")
        self._loaded: tuple[Signal, float] | None = None
        self._tuned: tuple[float, float] | None = None
        self._biased = False
        self.biasing = None
        if self.rig.bench.bias:
            self.biasing = Biasing(
                self.rig.bench.bias, instruments["drain"], instruments.get("gate"), self.wait
            )

    def alive(self) -> None:
        self._claim.look()
        self.interrupts.check()
        self._session.beat()

    def wait(self, duration_s: float) -> None:
        """Settling time, which only real hardware needs. The bias is watched throughout a long one."""
        if self.rig.world:
            self.rig.world.clock.spend(duration_s)
        deadline = time.monotonic() + (duration_s if self.rig.mode == "hardware" else 0.0)
        self.alive()
        while (left_s := deadline - time.monotonic()) > 0:
            time.sleep(min(left_s, 0.25))
            self.alive()
            if left_s > 0.25:
                self.read_bias()

    @contextlib.contextmanager
    def waiting_for_a_person(self) -> Iterator[None]:
        self.switch_off()
        if self._claim.guardian:
            self._claim.guardian.pause()
        yield
        self.alive()

    def _require_guardian(self) -> None:
        if self._claim.guardian:
            self._claim.guardian.require()
        self.alive()

    def identities(self) -> dict[str, str]:
        return {name: instrument.identity() for name, instrument in self.rig.instruments.items()}

    def read_back(self) -> str:
        return json.dumps({name: instrument.read_back() for name, instrument in self.rig.instruments.items()})

    def switch_off(self) -> None:
        self._biased = False
        with self.interrupts.held():
            self._session.require_down()
        self.alive()

    def bias_up(
        self, chain: Chain, drives: list[Drive], bias: Bias | None, first: tuple[Signal, float] | None = None
    ) -> None:
        """From any state, by way of all down. The receiver is protected first: an amplifier can oscillate.

        The ``first`` waveform is loaded at its carrier while the bias is still down: that may preset a generator or
        retune a radio, and a source that fails at it has then cost no bias ramp.
        """
        self.switch_off()
        self.chain = chain.at_bias(bias)
        declared_db = max(self.chain.least_attenuation_db(drive) for drive in drives)
        self._set_attenuation(max(declared_db, self.least_attenuation_db))
        self._require_guardian()
        if first:
            self.load(*first)
        if self.biasing and bias:
            self.biasing.settings = bias
            self.news.tell(bias_on=True)
            self.biasing.up()
            self._biased = True

    def read_bias(self) -> OperatingPoint:
        if not (self.biasing and self._biased):
            return OperatingPoint()
        found = self.biasing.read()
        self.news.tell(drain_v=found.drain_v, drain_a=found.drain_a)
        return found

    def needs_bias_down(self, waveform: Signal, frequency_hz: float) -> bool:
        """To load this. A radio may calibrate itself on a retune, with a tone of a level that nobody chose."""
        return self._biased and bool(
            self.radio and self.radio.would_retune(frequency_hz, waveform.sample_rate_hz)
        )

    def load(self, waveform: Signal, frequency_hz: float, receiver_offset_hz: float = 0.0) -> None:
        self.alive()
        if self.needs_bias_down(waveform, frequency_hz):
            raise UnsafeError("refused: the radio would be retuned with the amplifier biased")
        moved = self.radio and self.radio.would_retune(frequency_hz, waveform.sample_rate_hz)
        if moved or self._loaded != (waveform, frequency_hz):
            self._loaded = None
            store = offering(self.source, StoringSource) if waveform in self.recurring else None
            load = store.load_and_keep if store else self.source.load
            load(waveform.samples, waveform.sample_rate_hz, frequency_hz)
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
        attenuation_db = max(self.chain.least_attenuation_db(drive), self.least_attenuation_db)
        full_scale_dbm = self.receiver.set_range(peak_dbm - attenuation_db)
        if fitted := self.rig.bench.attenuator:
            self._set_attenuation(min(max(attenuation_db, peak_dbm - full_scale_dbm), fitted.top_db))
        return full_scale_dbm + self.attenuation_db

    @contextlib.contextmanager
    def transmitting(self, input_dbm: float) -> Iterator[float]:
        """RF on at this mean input power; gives the power as read back. The limits are checked on both."""
        drive = self.drive(input_dbm)
        gain_db = self.chain.input_gain_db(drive.frequency_hz)
        self.chain.require_safe([drive], self.attenuation_db)
        actual_dbm = self.source.set_level(input_dbm - gain_db) + gain_db
        self.chain.require_safe([replace(drive, input_dbm=actual_dbm)], self.attenuation_db)
        if actual_dbm > input_dbm + _ROUNDING_DB:
            raise UnsafeError(
                f"refused: the source was asked for {input_dbm:.1f} dBm, and reads {actual_dbm:.1f}"
            )
        stations = self.chain.stations(replace(drive, input_dbm=actual_dbm), self.attenuation_db)
        self.news.tell(input_dbm=actual_dbm, margins=margins_of(stations))
        with self._burst(self.source.rf_on):
            yield actual_dbm

    @contextlib.contextmanager
    def leaking(self) -> Iterator[None]:
        """A radio sends zeros, so that only its LO's leakage comes out. That is part of every burst."""
        assert self.radio
        self.chain.require_safe([self.drive(_NO_DRIVE_DBM)], self.attenuation_db)
        with self._burst(partial(self.radio.rf_on, silent=True)):
            yield

    @contextlib.contextmanager
    def _burst(self, rf_on: Callable[[], None]) -> Iterator[None]:
        self._require_guardian()
        self.news.tell(rf_on=True)
        try:
            rf_on()
            self.read_bias()
            yield
        except BaseException:
            # The shutdown that follows tries again, and reports; this failure must not hide the first.
            with self.interrupts.held(), contextlib.suppress(Exception):
                self._session.show_life()
                self.source.rf_off()
            raise
        self.source.rf_off()
        self.news.tell(rf_on=False)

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


def _name_what_works(error: RateError, plan: Plan | None) -> None:
    """A driver knows only rates, and a plan has no key for one."""
    if not (plan and math.isclose((numerology := plan.waveform.numerology).sample_rate_hz, error.asked_hz)):
        return
    now = numerology.oversampling
    higher = range(now + 1, min(2 * now, MAX_OVERSAMPLING) + 1)
    if oversampling := next((each for each in higher if error.would_give(error.asked_hz * each / now)), None):
        error.args = (f"{error}. To keep the signal as it is, set waveform.oversampling = {oversampling}",)
    else:
        symbol_s = numerology.symbol_duration_s * error.asked_hz / error.works_hz
        error.args = (f"{error}: waveform.symbol_duration_s = {symbol_s:.10g}",)


@contextlib.contextmanager
def take_bench(claim: Claim, chain: Chain, *, powered: bool = True) -> Iterator[Controller]:
    """Lock and open the instruments, RF off. However the block ends, RF ends off, and the bias down if ``powered``."""
    with claim.lock(claim.addresses):
        session, failure = Session(claim, powered), None
        try:
            try:
                session.open()
                yield Controller(session, chain)
            except BaseException as error:
                failure = error
                if isinstance(error, RateError):
                    _name_what_works(error, claim.setup.plan)
                raise
            finally:
                session.end(failure)
        finally:
            session.end(failure)  # a signal may have come just before the first call could hold it back
