"""Gate and drain, brought up in the order that a depletion-mode device survives, and watched after that."""

import logging
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial

from drivers.roles import InstrumentError, JoiningSupply, Supply, offering
from testbed.config.bench import Bias
from testbed.config.reading import validate
from testbed.live.quiescent import GateSearch
from testbed.live.safety import UnsafeError
from testbed.live.settling import LAG_S, await_voltage, dwell, steady, time_meter

_log = logging.getLogger("testbed")
_LOOKS, _LOOK_S = 6, 0.2  # a supply's meters may show what was true some tenths of a second ago
_DRIFT_RATIO = 2.0  # warming and trapping move a sound device's idle current by less
_METER_A = 0.005
REFRESH_S = 0.25  # allowed for an ammeter, which cannot be timed before current flows
_SLOWEST_S = 2.0  # the most of a supply's delay that is put down to its meters
_VISIBLE_V = 0.02  # a smaller step may not show on a voltmeter
_TRIAL_V = 0.05  # by which a gate is timed, with the drain off


def _tolerance_v(wanted_v: float) -> float:
    return 0.1 + 0.03 * abs(wanted_v)


def _require_voltage(name: str, supply: Supply, wanted_v: float) -> float:
    found_v = supply.measure_voltage_v()
    if not abs(found_v - wanted_v) <= _tolerance_v(wanted_v):
        raise InstrumentError(
            f"{name}: it measures {found_v:.2f} V, not {wanted_v:.2f} V; check its leads and polarity"
        )
    return found_v


def _together(supply: Supply, *, current: bool, voltage: bool) -> AbstractContextManager[None]:
    joining = offering(supply, JoiningSupply)
    return joining.reading_together(current=current, voltage=voltage) if joining else nullcontext()


def swept_bias(bias: Bias | None, drain_v: float | None, quiescent_a: float | None) -> Bias | None:
    """The bench file's bias with a point's own values, which have to keep to the same ratings."""
    changes = {
        key: value for key, value in (("drain_v", drain_v), ("quiescent_a", quiescent_a)) if value is not None
    }
    if not changes:
        return bias
    if bias is None or (quiescent_a is not None and bias.quiescent_a is None):
        tables = "[drain] and [bias]" if quiescent_a is None else "[gate], [drain] and [bias]"
        raise ValueError(f"sweep.{list(changes)[-1]} needs {tables} in the bench file")
    try:
        return validate(Bias, bias.model_dump() | changes, "refused: the sweep's bias")
    except ValueError as error:
        raise UnsafeError(str(error)) from None


@dataclass(frozen=True)
class OperatingPoint:
    drain_v: float | None = None
    drain_a: float | None = None
    gate_v: float | None = None


@dataclass
class Biasing:
    settings: Bias
    drain: Supply
    gate: Supply | None
    wait: Callable[[float], None]
    gate_v: float = 0.0
    idle_a: float = 0.0  # the drain current once the bias was up
    # The longest that each has been seen to take, from a command to the reading that shows it.
    drain_delay_s: float = 0.0
    gate_on_delay_s: float | None = None
    gate_step_delay_s: float | None = None

    @property
    def hold_s(self) -> float:
        """For how long the drain's meters may lag. A ``settle_s`` of 0 trusts them until they are seen to."""
        settle_s = self.settings.settle_s
        return max(settle_s, REFRESH_S if settle_s else 0.0, min(self.drain_delay_s, _SLOWEST_S))

    def check(self) -> None:
        bias = self.settings
        self.drain.check(bias.drain_v, bias.drain_limit_a)
        for voltage_v in (bias.pinch_off_v, bias.max_gate_v):
            if self.gate and voltage_v is not None:
                self.gate.check(voltage_v, bias.gate_limit_a)

    def _drain_current_a(self) -> float:
        with _together(self.drain, current=True, voltage=False):
            return self._within_limit(self.drain.measure_current_a())

    def _within_limit(self, current_a: float) -> float:
        limit_a = self.settings.drain_limit_a
        if self.drain.is_limiting() or not current_a < limit_a:
            raise InstrumentError(
                f"drain: overcurrent at bias.drain_limit_a = {limit_a:g} A; check the amplifier and its load"
            )
        return current_a

    def _persists(self, wrong: Callable[[], bool]) -> bool:
        for _ in range(_LOOKS - 1):
            if not wrong():
                return False
            self.wait(_LOOK_S)
        return wrong()

    def _gate_limits(self, gate: Supply, causes: str) -> InstrumentError:
        return InstrumentError(
            f"gate: its supply is limiting, at {gate.measure_current_a():.3f} A "
            f"(bias.gate_limit_a = {self.settings.gate_limit_a:g} A). Likely causes: {causes}"
        )

    def up(self) -> None:
        """From a bench whose drain is confirmed off."""
        bias, gate = self.settings, self.gate
        if gate and bias.pinch_off_v is not None:
            self._pinch_off(gate, bias.pinch_off_v)
        self.drain.set_current_limit(bias.drain_limit_a)
        self.drain.set_voltage(0.0)
        self.drain.set_output(True)
        steps = math.ceil(bias.drain_v / bias.drain_step_v)
        self._time_drain(round(bias.drain_v / steps, 3))
        for step in range(1, steps + 1):
            self._raise_drain(round(bias.drain_v * step / steps, 3))
        if gate and bias.quiescent_a is not None and bias.max_gate_v is not None:
            self._set_quiescent(gate, GateSearch(bias.quiescent_a, bias.gate_step_v, bias.max_gate_v))
        else:
            self._await_own_bias()

    def _pinch_off(self, gate: Supply, pinch_off_v: float) -> None:
        gate.set_current_limit(self.settings.gate_limit_a)
        self.gate_v = round(pinch_off_v, 3)
        gate.set_voltage(self.gate_v)
        # As at a pinch-off of 0 V, or on a stale meter. Its arrival then says nothing of its delay.
        there_already = abs(gate.measure_voltage_v() - pinch_off_v) <= _tolerance_v(pinch_off_v) + _VISIBLE_V
        gate.set_output(True)
        arrival = await_voltage(gate.measure_voltage_v, pinch_off_v, _tolerance_v(pinch_off_v), self.wait)
        if arrival.arrived:
            if not there_already:
                self.gate_on_delay_s = max(self.gate_on_delay_s or 0.0, arrival.took_s)
            # The reading may date from before the gate was last switched off, so it has to last.
            self.wait(max(2 * self.hold_s, self._gate_on_s))
            arrival = await_voltage(gate.measure_voltage_v, pinch_off_v, _tolerance_v(pinch_off_v), self.wait)
        if self._persists(gate.is_limiting) if arrival.arrived else gate.is_limiting():
            raise self._gate_limits(gate, "gate and drain are swapped, or the gate is shorted or damaged")
        _require_voltage("gate", gate, pinch_off_v)
        if self.gate_on_delay_s is None and self.gate_step_delay_s is None:
            from_v, top_v = self.gate_v, self.settings.max_gate_v
            self._move_gate(gate, round(min(from_v + _TRIAL_V, from_v if top_v is None else top_v), 3))
            self._move_gate(gate, from_v)

    @property
    def _gate_on_s(self) -> float:
        return LAG_S if self.gate_on_delay_s is None else min(self.gate_on_delay_s, _SLOWEST_S)

    def _time_drain(self, first_v: float) -> None:
        """The first step is made in two halves, of which the second takes a whole period of the meter."""
        drain, half_v = self.drain, round(first_v / 2, 3)
        within_v = min(_tolerance_v(first_v), first_v / 4)
        drain.set_voltage(half_v)
        arrival = await_voltage(drain.measure_voltage_v, half_v, within_v, self.wait)
        if arrival.arrived:
            step = partial(drain.set_voltage, first_v)
            arrival = time_meter(drain.measure_voltage_v, step, first_v, within_v, self.wait)
        if not arrival.arrived:
            self._drain_current_a()
        self.drain_delay_s = max(self.drain_delay_s, arrival.took_s)

    def _hold(self, duration_s: float) -> None:
        if self.drain_delay_s:
            dwell(self.drain.measure_current_a, duration_s, self.wait)
        else:
            self.wait(duration_s)

    def _raise_drain(self, voltage_v: float) -> None:
        bias, drain = self.settings, self.drain
        drain.set_voltage(voltage_v)
        arrival = await_voltage(drain.measure_voltage_v, voltage_v, _tolerance_v(voltage_v), self.wait)
        most_a = bias.drain_limit_a if bias.quiescent_a is None else bias.quiescent_a / 2
        if arrival.arrived:
            self.drain_delay_s = max(self.drain_delay_s, arrival.took_s)
            self._hold(self.hold_s)
            # For a moment the meter may show the current that charged the capacitors.
            self._persists(lambda: drain.measure_current_a() >= most_a)
        self.idle_a = self._drain_current_a()
        if bias.quiescent_a is not None and self.idle_a > most_a:
            raise InstrumentError(
                f"drain: {self.idle_a:.3f} A flows with the gate at bias.pinch_off_v; check it and the gate's lead"
            )
        if self.gate and self.gate.is_limiting():
            raise self._gate_limits(self.gate, "the device leaks from drain to gate, or their leads touch")
        if not arrival.arrived:
            _require_voltage("drain", drain, voltage_v)

    def _await_own_bias(self) -> None:
        """A module with its own bias network may take a moment to switch itself on."""
        self.wait(_LOOKS * _LOOK_S)
        self.idle_a = self._drain_current_a()

    def _move_gate(self, gate: Supply, voltage_v: float) -> None:
        """Return once the gate is there: as its voltmeter shows, or else after as long as a step has taken."""
        step_v, from_v = voltage_v - self.gate_v, gate.measure_voltage_v()
        self.gate_v = voltage_v
        gate.set_voltage(voltage_v)
        if abs(step_v) < _VISIBLE_V - 1e-6:
            delay_s = self.gate_step_delay_s
            dwell(gate.measure_voltage_v, self._gate_on_s if delay_s is None else delay_s, self.wait)
            return
        # From the last reading, since a voltmeter's own error may be as large as a step.
        within_v = max(abs(step_v) / 4, 0.0101)
        arrival = await_voltage(gate.measure_voltage_v, from_v + step_v, within_v, self.wait)
        if arrival.arrived:
            self.gate_step_delay_s = max(self.gate_step_delay_s or 0.0, arrival.took_s)
        else:
            _require_voltage("gate", gate, voltage_v)

    def _try_gate(self, gate: Supply, voltage_v: float, wanted_a: float) -> float:
        alarm_a = 2 * wanted_a if voltage_v > self.gate_v else math.inf
        self._move_gate(gate, voltage_v)
        within_a = max(0.01 * wanted_a, 0.0011)
        current_a = steady(self.drain.measure_current_a, within_a, self.hold_s, self._hold, alarm_a)
        self.idle_a = self._within_limit(current_a)
        return current_a

    def _set_quiescent(self, gate: Supply, search: GateSearch) -> None:
        pinched = {self.gate_v: self.idle_a}
        search.tried = dict(pinched)
        self._search(gate, search)
        if not self.settings.settle_s:
            return
        # An ammeter may be slower than the voltmeter that was timed. Then the search went by old readings.
        found_a = self.idle_a
        for _ in range(_LOOKS):
            self.wait(LAG_S / _LOOKS)
            if (later_a := self._drain_current_a()) > 2 * search.wanted_a:
                break
        if abs(later_a - found_a) > search.tolerance_a + 0.0011:
            _log.warning(
                "the drain current went on from %.4g A to %.4g A, so it is set again; raise bias.settle_s",
                found_a,
                later_a,
            )
            self.drain_delay_s, self.idle_a = max(self.drain_delay_s, LAG_S), later_a
            search.tried = pinched | {self.gate_v: later_a}
            self._search(gate, search)

    def _search(self, gate: Supply, search: GateSearch) -> None:
        wanted_a = search.wanted_a
        while (next_v := search.next_v()) is not None:
            search.tried[next_v] = self._try_gate(gate, next_v, wanted_a)
            if abs(self.idle_a - wanted_a) <= search.tolerance_a:
                return
        # The supply's steps are too coarse for the tolerance, so the nearest has to do.
        if search.passed and abs(self._try_gate(gate, search.nearest_v, wanted_a) - wanted_a) <= wanted_a / 2:
            _log.warning(
                "the gate supply's nearest step gives %.4g A for bias.quiescent_a = %g A",
                self.idle_a,
                wanted_a,
            )
            return
        raise InstrumentError(
            f"gate: no voltage up to {max(search.tried):g} V gives bias.quiescent_a = {wanted_a:g} A; "
            "check the drain's lead, bias.max_gate_v and the supply's resolution"
        )

    def read(self) -> OperatingPoint:
        """Overcurrent, or a gate that draws current, has drifted or has let go, is an error."""
        gate_v = None
        with _together(self.drain, current=True, voltage=True):
            drain_a = self._drain_current_a()
            if gate := self.gate:
                with _together(gate, current=False, voltage=True):
                    if gate.is_limiting():
                        raise self._gate_limits(gate, "the amplifier is overdriven, or its gate is damaged")
                    gate_v = _require_voltage("gate", gate, self.gate_v)
            return OperatingPoint(
                _require_voltage("drain", self.drain, self.settings.drain_v), drain_a, gate_v
            )

    def idle_problem(self) -> str | None:
        """With RF off: what is wrong, if the drain current is no longer what the bias was set for."""
        low_a, high_a = self.idle_a / _DRIFT_RATIO - _METER_A, self.idle_a * _DRIFT_RATIO + _METER_A
        if (drift_a := self.settings.idle_drift_a) is not None:
            low_a, high_a = self.idle_a - drift_a, self.idle_a + drift_a
        found_a = self.idle_a

        def strays() -> bool:
            nonlocal found_a
            found_a = self.drain.measure_current_a()
            return not low_a <= found_a <= high_a

        if not self._persists(strays):
            return None
        causes = "thermal runaway, oscillation, or a gate that leaks"
        if found_a < self.idle_a:
            causes = "the amplifier has failed, or a drain lead has come off"
        return (
            f"with RF off the drain current is {found_a:.3f} A, where the quiescent current was {self.idle_a:.3f} A. "
            f"Likely causes: {causes}. If so much drift is normal, set bias.idle_drift_a"
        )
