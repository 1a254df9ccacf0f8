"""``testbed selftest`` on a bench: locked and guarded like a run, but going on past whatever fails."""

import contextlib
import logging
import math
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from captures.atomic import atomic_write, refuse_overwrite
from drivers.contract.signals import CARRIER_HZ
from drivers.roles import UnsupportedError
from drivers.survey import Failure, Survey
from testbed.config.setup import Setup
from testbed.live.claim import Claim, claim_bench
from testbed.live.guardian import Guardian
from testbed.live.interrupts import Interrupts
from testbed.live.safety import Chain, Drive
from testbed.live.selftest.findings import SelfTest, summarise
from testbed.live.selftest.replay import rehearse
from testbed.live.selftest.trial import CREST_DB, DRAIN_V, Trial, Values, strictly
from testbed.live.session import Session
from testbed.live.shutdown import NotSafeError, Shutdown

_log = logging.getLogger("testbed")
QUESTION = (
    "Take the amplifier out of the circuit, its supply leads too, and join the input path to the output path. "
    "Is the amplifier out?"
)
_RATE_HZ = 5e6
_UNDER_LIMITS_DB, _UNDER_SATURATION_DB = 24.0, 10.0  # as for a run's first probe
# From a generator, and unlike any preset. A radio sets its level digitally, and would run out of bits.
_HIGHEST_DBM = -31.0
_ROUNDING_DB = 1.0
_RADIO_EXCESS_DB = 20.0  # a radio's levels rest on the bench file


def _drive(setup: Setup, chain: Chain) -> tuple[Drive, float]:
    """A level that even a connected amplifier would bear, and the sample rate."""
    paths = [path for path in (chain.input_path, chain.output_path, chain.meter_path) if path]
    known_hz = [float(response.frequencies_hz[0]) + _RATE_HZ for path in paths for response in path.responses]
    carrier_hz, rate_hz = max([CARRIER_HZ, *known_hz]), _RATE_HZ
    if plan := setup.plan:
        carrier_hz, rate_hz = plan.sweep.frequencies_hz[0], plan.waveform.numerology.sample_rate_hz
    drive, ratings = Drive(carrier_hz, 0.0, CREST_DB, 0.3 * rate_hz, "the self-test"), setup.bench.amplifier
    input_dbm = min(
        chain.highest_input_dbm(drive) - _UNDER_LIMITS_DB,
        ratings.saturation_dbm - ratings.gain_db - _UNDER_SATURATION_DB - CREST_DB,
        _HIGHEST_DBM + chain.input_gain_db(carrier_hz) if setup.bench.source.KNOWS_ITS_LEVEL else math.inf,
    )
    return replace(drive, input_dbm=input_dbm), rate_hz


class _Session(Session):
    def __init__(self, claim: Claim) -> None:
        super().__init__(claim, powered=True)
        bench = claim.setup.bench
        self._chain = chain = Chain.of(bench, claim.setup.bench_path.parent)
        self._drive, rate_hz = _drive(claim.setup, chain)
        chain.require_safe([self._drive])
        carrier_hz, input_dbm = self._drive.frequency_hz, self._drive.input_dbm
        values = Values(
            carrier_hz=carrier_hz,
            rate_hz=rate_hz,
            level_dbm=round(input_dbm - chain.input_gain_db(carrier_hz), 2),
            through_dbm=round(input_dbm + chain.output_gain_db(carrier_hz), 2),
            gate_v=bench.bias.pinch_off_v if bench.bias else None,
            drain_v=bench.bias.drain_v if bench.bias else None,
            drain_limit_a=bench.bias.drain_limit_a if bench.bias else None,
            attenuation_db=bench.attenuator.top_db if bench.attenuator else None,
            first_drain_v=DRAIN_V / 2,
            looks_for_ties=True,
        )
        if not (bench.source.KNOWS_ITS_LEVEL and bench.receiver.KNOWS_ITS_LEVEL):
            values = replace(values, excess_db=_RADIO_EXCESS_DB)
        self.rig.context.survey = self._survey = Survey()
        self.trial = Trial(
            self.rig.instruments, self.rig.context, values, self._wait, self._permit, self._now_s
        )
        self.left_off = False

    def _now_s(self) -> float:
        return self.rig.world.clock.now_s if self.rig.world else time.monotonic()

    def _wait(self, duration_s: float) -> None:
        if self.rig.world:
            self.rig.world.clock.spend(duration_s)
        else:
            time.sleep(duration_s)
        self.claim.look()
        self.claim.interrupts.check()
        self.beat()

    def _permit(self, level_dbm: float, attenuation_db: float) -> None:
        over_db = level_dbm - self.trial.values.level_dbm
        if not over_db <= _ROUNDING_DB:
            raise UnsupportedError(f"its level reads {over_db:.1f} dB over what was asked, so RF stayed off")
        self._chain.require_safe(
            [replace(self._drive, input_dbm=self._drive.input_dbm + over_db)], attenuation_db
        )
        if self.claim.guardian:
            self.claim.guardian.require()

    def _shut_down(self) -> Shutdown:
        with strictly(self._survey):
            return super()._shut_down()

    def open(self) -> None:
        if self.rig.mode == "hardware":
            self.claim.guardian = Guardian(self._outputs, self.claim.holder, self.rig.bench.guardian.hang_s)
        for name in self.rig.bench.instruments:
            if self.trial.step(name, "connecting", partial(self._connect, name)) and name == "source":
                self._answerable = True
                with self.trial.strictly():
                    self.trial.call(name, "rf_off")
        self._answerable, self.claim.switch_off = True, self.require_down

    def take_down(self) -> list[str]:
        """From whatever state the bench was left in. Returns the instruments that may still be on."""
        on, unknown = self.trial.find_on()
        if on:
            self.require_down()
        elif unknown:
            with self.trial.strictly():
                Shutdown(self._outputs, beat=self.show_life).attempt(self.rig.reach)
        for (
            instrument
        ) in self.rig.instruments.values():  # what that left must not be laid on the next command
            with contextlib.suppress(Exception):
                instrument.scpi.take_errors()
        failed = {failure.instrument for failure in self._survey.failures}
        return [name for name in self._outputs.instruments if name in failed]

    def confirm(self, ask: Callable[[str], bool], doubtful: list[str]) -> None:
        if self.rig.world:
            _log.info("The amplifier is taken out of the circuit (%s)", self.rig.mode)
            self.rig.world.connect("through")
            return
        state = "RF is off and the bias is down." if self.rig.bench.drain else "RF is off; the bias is yours."
        if doubtful:
            state = (
                f"NOT CONFIRMED OFF: {', '.join(doubtful)}. Switch off by hand: RF, then drain, then gate."
            )
        if self.claim.guardian:
            self.claim.guardian.pause()
        if not ask(f"{state} {QUESTION}"):
            self.leave()
            raise ValueError("the self-test needs the amplifier out of the circuit; nothing was switched on")
        self._wait(0)

    def leave(self) -> None:
        """With the amplifier out, the switches' own word is enough. Short of that, the usual shutdown follows."""
        trial, instruments = self.trial, self.rig.instruments
        with trial.strictly():
            confirmed = {"source": "source" in instruments and trial.call("source", "rf_off")}
            confirmed |= {name: trial.is_off(name) for name in ("drain", "gate") if self._outputs.has(name)}
        self.left_off = all(confirmed.values())
        self._answerable = not all(off for name, off in confirmed.items() if name in instruments)

    def finish(self, failure: BaseException | None) -> None:
        try:
            self.end(failure)
        except NotSafeError as error:
            if failure:
                raise
            _log.error("%s", error)
            self._survey.fail("bench", "off", str(error))
        else:
            opened = all(name in self.rig.instruments for name in self._outputs.instruments)
            self.left_off = self.left_off or (self._answerable and opened)


def _ask_on_the_terminal(question: str) -> bool:
    return input(f"{question} [yes/no] ").strip().lower() in ("y", "yes")


def _require_writable(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise OSError(f"Cannot write {path}: {error.strerror}. Nothing was tried.") from None


def _store(result: SelfTest, path: Path) -> SelfTest:
    """The findings outlive a disk that has filled meanwhile."""
    try:
        with atomic_write(path) as temporary:
            temporary.write_text(result.transcript, "utf-8")
    except OSError as error:
        _log.error("Cannot write %s: %s", path, error)
        failure = Failure("bench", "transcript", f"it could not be written: {error.strerror or 'see above'}")
        return replace(result, failures=[*result.failures, failure])
    return result


def selftest_bench(
    setup: Setup,
    transcript: str | Path | None = None,
    *,
    mock: bool = False,
    force: bool = False,
    ask: Callable[[str], bool] = _ask_on_the_terminal,
) -> SelfTest:
    """Try every driver's commands at harmless values, at the plan's first carrier if there is a plan.

    ``ask`` shows a question, and returns whether the amplifier is out of the circuit. Failures are returned,
    not raised. The ``transcript`` is written even if the test is interrupted.
    """
    if path := None if transcript is None else Path(transcript):
        refuse_overwrite(path, force)
        _require_writable(path)
    with (
        Interrupts() as interrupts,
        claim_bench(setup, mock, interrupts) as claim,
        claim.lock(claim.addresses),
    ):
        bench, failure, confirmed = _Session(claim), None, False
        try:
            try:
                bench.open()
                bench.confirm(ask, bench.take_down())
                confirmed = True
                bench.trial.survey.stand_ins = rehearse(setup.bench.instruments, bench.trial.values)
                bench.trial.run()
                bench.trial.ask_the_rest()
                bench.leave()
            except BaseException as error:
                failure = error
                raise
            finally:
                bench.finish(failure)
        finally:
            bench.end(failure)  # a signal may have come just before the first call could hold it back
            result = summarise(bench.trial, setup.bench.instruments, bench.rig.mode, bench.left_off)
            if path and confirmed:
                result = _store(result, path)
    return result
