"""RF off, then bias down, in the order that a depletion-mode device survives, and again until it is confirmed."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from drivers.context import Context
from drivers.roles import InstrumentError, Supply
from testbed.config.outputs import Outputs
from testbed.live.settling import LAG_S, Wait

_log = logging.getLogger("testbed")
PATIENCE_S = (
    10.0  # for a link to come back, before the bias may move under RF, and before the guardian is called
)
_PAUSE_S = 0.25
_HASTY_TIMEOUT_S = 2.0
_DISCHARGED_V = 1.0
_PROMPT_LAG_S = 0.6  # with bias.settle_s = 0, which vouches for the meter but not for the supply
_LOOKS, _POLL_S = 6, 0.05


@dataclass(frozen=True)
class Reach:
    """The way to a bench's instruments, and to the clock that they live by."""

    instrument: Callable[[str], Any]  # the open one of that name, or an exception
    wait: Wait = time.sleep

    def __call__(self, name: str) -> Any:
        return self.instrument(name)


class NotSafeError(InstrumentError):
    unsafe = True

    def __init__(self, problems: list[str]) -> None:
        lines = "".join(f"\n  {problem}" for problem in problems)
        super().__init__(f"THE BENCH MAY NOT BE SAFE. Switch off by hand: RF, then drain, then gate.{lines}")


class _StillChargedError(InstrumentError):
    pass


def _try(problems: list[str], what: str, action: Callable[[], object]) -> Exception | None:
    """Twice, since drivers reconnect after a failure. Nothing that goes wrong here stops the next step."""
    for _ in range(2):
        try:
            action()
        except Exception as error:
            _log.debug("%s failed", what, exc_info=True)
            failure = error
        else:
            return None
    problems.append(f"{what} ({failure})")
    return failure


def _pinch_off(gate: Supply, pinch_off_v: float) -> None:
    """Never upward: ``off`` may have the voltage from a file that is wrong."""
    if gate.measure_voltage_v() > pinch_off_v:
        gate.set_voltage(pinch_off_v)


def _switch_gate_off(gate: Supply) -> None:
    gate.set_output(False)
    if gate.is_on():
        raise InstrumentError("gate: its output is still on")


def _may_be_on(supply: Supply) -> bool:
    try:
        return supply.is_on()
    except Exception:
        return True


class Shutdown:
    """One shutdown, over as many attempts as it takes. ``beat`` is called as a sign of life while it waits."""

    def __init__(
        self, outputs: Outputs, *, bias: bool = True, beat: Callable[[], None] = lambda: None
    ) -> None:
        self._outputs, self._beat = outputs, beat
        self.rf_off = False
        self.bias_settled = not (bias and outputs.has("drain"))  # down, or as far down as it can safely go
        self._rf_problems: list[str] = []
        self._bias_problems: list[str] = []
        self._rf_failing_since_s: float | None = None
        self._bias_moved_since_s: float | None = None
        self._drain_charged = False
        self._lag_s = max(LAG_S, outputs.settle_s) if outputs.settle_s else _PROMPT_LAG_S
        self._wait: Wait = time.sleep
        self._drain_unwatched_since_s: float | None = None

    @property
    def problems(self) -> list[str]:
        """What the last attempt left undone."""
        under_rf = self._bias_moved_since_s is not None and not self.rf_off
        note = ["bias: it was moved all the same, since RF could not be confirmed off"] if under_rf else []
        return [*self._rf_problems, *note, *self._bias_problems]

    @property
    def worth_retrying(self) -> bool:
        return not self.bias_settled or not (self.rf_off or "source" in self._outputs.unusable)

    @property
    def hasty(self) -> bool:
        """Early attempts wait only briefly for a reply, so that they are soon there when a link comes back."""
        since_s = self._bias_moved_since_s or self._rf_failing_since_s
        return since_s is None or time.monotonic() - since_s < PATIENCE_S / 2

    def start_over(self) -> None:
        """Someone else has had the bench, and may have switched RF on."""
        self._rf_failing_since_s = None

    def attempt(self, reach: Reach) -> None:
        began_s = time.monotonic()
        self._rf_problems, self._wait = [], reach.wait
        # RF goes off before any time is spent on reaching the supplies.
        self.rf_off = self._switch_rf_off(reach)
        if self.rf_off:
            self._rf_failing_since_s = None
        elif self._rf_failing_since_s is None:
            self._rf_failing_since_s = began_s
        if self.bias_settled:
            return
        if self.rf_off or self._patience_over(self._rf_failing_since_s, began_s):
            began_s = time.monotonic()
            self._bias_problems = []
            self.bias_settled = self._bias_down(reach, self._bias_problems)
            self._bias_moved_since_s = self._bias_moved_since_s or began_s
        else:
            self._bias_problems = ["bias: left as it is, until RF is off"]

    @staticmethod
    def _patience_over(since_s: float | None, last_began_s: float) -> bool:
        """The last try has to begin after the time is up, unless a single try takes as long as that."""
        if since_s is None:
            return False
        return last_began_s - since_s >= PATIENCE_S or time.monotonic() - since_s >= 2 * PATIENCE_S

    def insist(self, attempt: Callable[[], None]) -> None:
        """Call ``attempt``, with pauses, until all is confirmed or each part has been given its time."""
        told = False
        while True:
            began_s = time.monotonic()
            attempt()
            if not self.worth_retrying:
                return
            since_s = self._rf_failing_since_s if self.bias_settled else self._bias_moved_since_s
            if self._patience_over(since_s, began_s):
                return
            if not told:
                _log.warning("%s; trying again for %g s", self.problems[0], PATIENCE_S)
                told = True
            self._beat()
            time.sleep(_PAUSE_S)

    def _reached(self, reach: Reach, name: str, problems: list[str]) -> Any:
        what = "RF" if name == "source" else "IT"
        try:
            if name in self._outputs.unusable:
                raise ValueError(self._outputs.unusable[name])
            return reach(name) if name in self._outputs.instruments else None
        except Exception as error:
            problems.append(f"{name}: OUT OF REACH, SO {what} MAY STILL BE ON ({error})")
            return None

    def _switch_rf_off(self, reach: Reach) -> bool:
        if not self._outputs.has("source"):
            return True
        source = self._reached(reach, "source", self._rf_problems)
        return source is not None and not _try(self._rf_problems, "source: RF MAY STILL BE ON", source.rf_off)

    def _bias_down(self, reach: Reach, problems: list[str]) -> bool:
        """Whether there is nothing more to try."""
        outputs, not_pinched = self._outputs, list[str]()
        gate = self._reached(reach, "gate", problems)
        if gate is not None and (pinch_off_v := outputs.pinch_off_v) is not None:
            _try(not_pinched, "gate: not pinched off", lambda: _pinch_off(gate, pinch_off_v))
        drain = self._reached(reach, "drain", problems)

        def biased() -> bool:
            """Under a gate that is on, the drain may have gone off only a moment ago."""
            return bool(not_pinched) or _may_be_on(drain) or (gate is not None and _may_be_on(gate))

        drain_off = drain is not None and self._drain_down(drain, biased, problems)
        if not drain_off or self._drain_charged:
            if gate is not None:
                problems += not_pinched
                problems.append("gate: left as it is on purpose; switch it off only once the drain is at 0 V")
            return drain_off or "drain" in outputs.unusable
        if gate is None:
            return "gate" not in outputs.instruments
        if self._drain_unwatched_since_s is not None:
            left_s = self._drain_unwatched_since_s + max(outputs.discharge_s, self._lag_s) - time.monotonic()
            for _ in range(math.ceil(left_s / _POLL_S)):
                self._pause(_POLL_S)
        return not _try(problems, "gate: it may still be on", lambda: _switch_gate_off(gate))

    def _drain_down(self, drain: Supply, biased: Callable[[], bool], problems: list[str]) -> bool:
        """A supply that is switched off may read 0 V while the amplifier's capacitors are still charged. So
        what it read before that is remembered, and if it read nothing they are given time."""
        failure = _try([], "drain: not at 0 V", lambda: drain.set_voltage(0.0))
        looks = _LOOKS if not failure and biased() else 0
        failure = failure or _try([], "drain: not discharged", lambda: self._await_discharge(drain, looks))
        self._drain_charged |= isinstance(failure, _StillChargedError)
        not_switched = list[str]()
        _try(not_switched, "drain: not switched off", lambda: drain.set_output(False))
        confirmed = not _try(problems, "drain: IT MAY STILL BE ON", lambda: self._confirm_off(drain))
        if not confirmed:
            problems += not_switched
        if self._drain_charged:
            problems.append(
                f"drain: NOT DISCHARGED within bias.discharge_s = {self._outputs.discharge_s:g} s"
            )
        elif failure and confirmed and self._drain_unwatched_since_s is None:
            self._drain_unwatched_since_s = time.monotonic()
        return confirmed

    def _pause(self, duration_s: float) -> None:
        self._beat()
        self._wait(duration_s)

    def _await_discharge(self, drain: Supply, looks: int = 0) -> None:
        """With ``looks`` a low reading has to last for the lag: the drain may have yet to follow a step up."""
        allowed_s = self._outputs.discharge_s / 2  # it gets two tries
        deadline_s, waited_s, low = math.inf, 0.0, 0
        while True:
            if abs(voltage_v := drain.measure_voltage_v()) < _DISCHARGED_V:
                if (low := low + 1) > looks:
                    return
                self._pause(self._lag_s / looks)
                continue
            deadline_s = min(deadline_s, time.monotonic() + allowed_s)
            if time.monotonic() > deadline_s or waited_s > allowed_s:
                raise _StillChargedError(f"drain: still at {voltage_v:.1f} V")
            self._pause(_POLL_S)
            waited_s, low = waited_s + _POLL_S, 0

    def _confirm_off(self, drain: Supply) -> None:
        if drain.is_on():
            raise InstrumentError("drain: its output is still on")
        self._await_discharge(drain)


def close_all(instruments: dict[str, Any]) -> None:
    for name in reversed(instruments):
        try:
            instruments[name].close()
        except Exception:
            _log.debug("%s did not close", name, exc_info=True)


@contextlib.contextmanager
def connections(outputs: Outputs, *, hasty: bool) -> Iterator[Reach]:
    """For a process other than the run's. Each instrument is opened when it is first needed."""
    context, instruments = Context(), dict[str, Any]()

    def reach(name: str) -> Any:
        if name not in instruments:
            settings = outputs.instruments[name]
            if hasty:
                settings = settings.model_copy(
                    update={"timeout_s": min(settings.timeout_s, _HASTY_TIMEOUT_S)}
                )
            instruments[name] = outputs.drivers[name](settings, context, name)
        return instruments[name]

    try:
        yield Reach(reach)
    finally:
        close_all(instruments)
