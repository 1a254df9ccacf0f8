"""Gate and drain, brought up in the order that a depletion-mode device survives, and watched after that."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from drivers.roles import InstrumentError, Supply
from testbed.config.bench import Bias
from testbed.config.reading import validate
from testbed.live.safety import UnsafeError

_LOOKS, _LOOK_S = 6, 0.2  # a supply's meters may show what was true some tenths of a second ago
_DRIFT_RATIO = 2.0  # warming and trapping move a sound device's idle current by less
_METER_A = 0.005


def _require_voltage(name: str, supply: Supply, wanted_v: float) -> float:
    found_v = supply.measure_voltage_v()
    if not abs(found_v - wanted_v) <= 0.1 + 0.03 * abs(wanted_v):
        raise InstrumentError(
            f"{name}: it measures {found_v:.2f} V, not {wanted_v:.2f} V; check its leads and polarity"
        )
    return found_v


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

    def check(self) -> None:
        bias = self.settings
        self.drain.check(bias.drain_v, bias.drain_limit_a)
        for voltage_v in (bias.pinch_off_v, bias.max_gate_v):
            if self.gate and voltage_v is not None:
                self.gate.check(voltage_v, bias.gate_limit_a)

    def _drain_current_a(self) -> float:
        current_a, limit_a = self.drain.measure_current_a(), self.settings.drain_limit_a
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

    def _set_gate(self, gate: Supply, voltage_v: float) -> None:
        self.gate_v = round(voltage_v, 3)
        gate.set_voltage(self.gate_v)
        self.wait(self.settings.settle_s)

    def up(self) -> None:
        """From a bench whose drain is confirmed off."""
        bias, drain, gate = self.settings, self.drain, self.gate
        if gate and bias.pinch_off_v is not None:
            gate.set_current_limit(bias.gate_limit_a)
            self._set_gate(gate, bias.pinch_off_v)
            gate.set_output(True)
            self.wait(bias.settle_s)
            if self._persists(gate.is_limiting):  # for a moment it does, into a capacitor
                raise self._gate_limits(gate, "gate and drain are swapped, or the gate is shorted or damaged")
            _require_voltage("gate", gate, bias.pinch_off_v)
        drain.set_current_limit(bias.drain_limit_a)
        drain.set_voltage(0.0)
        drain.set_output(True)
        steps = math.ceil(bias.drain_v / bias.drain_step_v)
        for step in range(1, steps + 1):
            drain.set_voltage(round(bias.drain_v * step / steps, 3))
            self.wait(bias.settle_s)
            self.idle_a = self._drain_current_a()
            if bias.quiescent_a is not None and self.idle_a > bias.quiescent_a / 2:
                raise InstrumentError(
                    f"drain: {self.idle_a:.3f} A flows with the gate at bias.pinch_off_v; check it and the gate's lead"
                )
            if gate and gate.is_limiting():
                raise self._gate_limits(gate, "the device leaks from drain to gate, or their leads touch")
        _require_voltage("drain", drain, bias.drain_v)
        if gate and bias.quiescent_a is not None and bias.max_gate_v is not None:
            self._set_quiescent(gate, bias.quiescent_a, bias.max_gate_v)
        else:
            self._await_own_bias()

    def _await_own_bias(self) -> None:
        """A module with its own bias network may take a moment to switch itself on."""
        self.wait(_LOOKS * _LOOK_S)
        self.idle_a = self._drain_current_a()

    def _set_quiescent(self, gate: Supply, wanted_a: float, highest_v: float) -> None:
        """Step up until the current is reached, then halve the last step."""
        below_v, above_v = self.gate_v, None
        while True:
            next_v = (
                min(below_v + self.settings.gate_step_v, highest_v)
                if above_v is None
                else (below_v + above_v) / 2
            )
            if round(next_v, 3) in (below_v, above_v):
                raise InstrumentError(
                    f"gate: no voltage up to {self.gate_v:g} V gives bias.quiescent_a = {wanted_a:g} A; "
                    "check the drain's lead, bias.max_gate_v and the supply's resolution"
                )
            self._set_gate(gate, next_v)
            self.idle_a = self._drain_current_a()
            if abs(self.idle_a - wanted_a) <= max(0.05 * wanted_a, 0.001):
                return
            below_v, above_v = (self.gate_v, above_v) if self.idle_a < wanted_a else (below_v, self.gate_v)

    def read(self) -> OperatingPoint:
        """Overcurrent, or a gate that draws current, has drifted or has let go, is an error."""
        drain_a, gate_v = self._drain_current_a(), None
        if self.gate:
            if self.gate.is_limiting():
                raise self._gate_limits(self.gate, "the amplifier is overdriven, or its gate is damaged")
            gate_v = _require_voltage("gate", self.gate, self.gate_v)
        return OperatingPoint(_require_voltage("drain", self.drain, self.settings.drain_v), drain_a, gate_v)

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
