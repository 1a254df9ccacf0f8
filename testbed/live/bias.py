"""Gate and drain, up and down in the order that a depletion-mode device survives."""

import logging
import math
import time
from collections.abc import Callable
from dataclasses import dataclass

from drivers.roles import InstrumentError, Source, Supply
from testbed.config.bench import Bias

_log = logging.getLogger("testbed")
_DISCHARGED_V = 1.0


def _require_voltage(name: str, supply: Supply, wanted_v: float) -> float:
    found_v = supply.measure_voltage_v()
    if not abs(found_v - wanted_v) <= 0.1 + 0.03 * abs(wanted_v):
        raise InstrumentError(
            f"{name}: it measures {found_v:.2f} V, not {wanted_v:.2f} V; check its leads and polarity"
        )
    return found_v


@dataclass
class Biasing:
    settings: Bias
    drain: Supply
    gate: Supply | None
    wait: Callable[[float], None]
    gate_v: float = 0.0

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
            _require_voltage("gate", gate, bias.pinch_off_v)
        drain.set_current_limit(bias.drain_limit_a)
        drain.set_voltage(0.0)
        drain.set_output(True)
        steps = math.ceil(bias.drain_v / bias.drain_step_v)
        for step in range(1, steps + 1):
            drain.set_voltage(round(bias.drain_v * step / steps, 3))
            self.wait(bias.settle_s)
            current_a = self._drain_current_a()
            if bias.quiescent_a is not None and current_a > bias.quiescent_a / 2:
                raise InstrumentError(
                    f"drain: {current_a:.3f} A flows with the gate at bias.pinch_off_v; check it and the gate's lead"
                )
        _require_voltage("drain", drain, bias.drain_v)
        if gate and bias.quiescent_a is not None and bias.max_gate_v is not None:
            self._set_quiescent(gate, bias.quiescent_a, bias.max_gate_v)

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
            current_a = self._drain_current_a()
            if abs(current_a - wanted_a) <= max(0.05 * wanted_a, 0.001):
                return
            below_v, above_v = (self.gate_v, above_v) if current_a < wanted_a else (below_v, self.gate_v)

    def read(self) -> dict[str, float]:
        """The operating point. Overcurrent, or a gate that has drifted or let go, is an error."""
        reading = {"drain_a": self._drain_current_a()}
        if self.gate:
            reading["gate_v"] = _require_voltage("gate", self.gate, self.gate_v)
        return reading | {"drain_v": _require_voltage("drain", self.drain, self.settings.drain_v)}


def _attempt(problems: list[str], what: str, action: Callable[[], object]) -> bool:
    """Twice, since drivers reconnect after a failure. Nothing that goes wrong here stops the next step."""
    for last in (False, True):
        try:
            action()
        except Exception as error:
            _log.debug("%s failed", what, exc_info=True)
            if last:
                problems.append(f"{what} ({error})")
        else:
            return True
    return False


def _await_discharge(drain: Supply, limit_s: float) -> None:
    deadline = time.monotonic() + limit_s / 2  # it gets two attempts
    while not abs(voltage_v := drain.measure_voltage_v()) < _DISCHARGED_V:
        if time.monotonic() > deadline:
            raise InstrumentError(f"drain: still at {voltage_v:.1f} V")
        time.sleep(0.05)


def _confirm_off(drain: Supply, limit_s: float) -> None:
    if drain.is_on():
        raise InstrumentError("drain: its output is still on")
    _await_discharge(drain, limit_s)


def make_safe(
    source: Source | None, gate: Supply | None, drain: Supply | None, bias: Bias | None
) -> list[str]:
    """RF off, then bias down. Returns what could not be done; None stands for an instrument out of reach."""
    problems: list[str] = []
    if source:
        _attempt(problems, "source: RF MAY STILL BE ON", source.rf_off)
    if bias is None:
        return problems
    if gate and (pinch_off_v := bias.pinch_off_v) is not None:
        _attempt(problems, "gate: not pinched off", lambda: gate.set_voltage(pinch_off_v))
    drain_off = False
    if drain:
        # A supply that is switched off may read 0 V while the amplifier's capacitors are still charged.
        zeroed = _attempt([], "drain: not at 0 V", lambda: drain.set_voltage(0.0))
        charged = zeroed and not _attempt(
            problems, "drain: NOT DISCHARGED", lambda: _await_discharge(drain, bias.discharge_s)
        )
        _attempt([], "drain: not switched off", lambda: drain.set_output(False))
        confirmed = _attempt(
            problems, "drain: IT MAY STILL BE ON", lambda: _confirm_off(drain, bias.discharge_s)
        )
        drain_off = confirmed and not charged
    if gate and drain_off:
        _attempt(problems, "gate: it may still be on", lambda: gate.set_output(False))
    elif gate:
        problems.append("gate: left as it is on purpose; switch it off only once the drain is at 0 V")
    return problems
