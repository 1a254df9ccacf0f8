"""One output of an emulated supply, and its leads to the amplifier."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal

from drivers.simulation.world import World

_TICK_S = 0.005


@dataclass(frozen=True)
class Manners:
    """How an output falls short of the ideal, which is the default."""

    lag_s: float = 0.0  # from a command to its effect
    capacitance_f: float = 0.0  # across the leads, charged at the current limit
    sink_a: float = 0.05  # which discharges it
    refresh_s: float = 0.0  # of the meters
    refresh_phase_s: float = 0.0
    step_v: float = 0.001


USUAL = Manners(lag_s=0.06, refresh_s=0.1)
OLD = Manners(lag_s=0.15, capacitance_f=470e-6, refresh_s=0.2, step_v=0.01)


def manners_in(world: World) -> Manners:
    """On a real clock a new supply is ideal, since every wait would cost its time."""
    return OLD if world.truth.instruments == "old" else USUAL if world.clock.virtual else Manners()


@dataclass(eq=False)
class Output:
    world: World
    end_v: float  # negative for a negative output
    most_a: float
    voltage_v: float
    limit_a: float
    manners: Manners
    on: bool = False
    tripped: bool = False
    terminal: Literal["gate", "drain"] | None = None
    reversed_leads: bool = False

    def __post_init__(self) -> None:
        self._goal_v = self._present_v = 0.0
        self._slewing = False
        self._shown = 0.0, 0.0
        if self.manners.refresh_s:
            self.world.clock.every(self.manners.refresh_s, self.manners.refresh_phase_s, self._refresh)

    @classmethod
    def as_left(cls, world: World, end_v: float, most_a: float, manners: Manners | None = None) -> "Output":
        """Off, but set to what the last user needed."""
        return cls(world, end_v, most_a, round(0.8 * end_v), most_a, manners or manners_in(world))

    def wire(self, name: str, reversed_leads: bool) -> None:
        self.terminal, self.reversed_leads = "gate" if name == "gate" else "drain", reversed_leads

    def program(self, voltage_v: float) -> None:
        self.voltage_v = round(round(voltage_v / self.manners.step_v) * self.manners.step_v, 3)
        self.apply()

    def apply(self) -> None:
        aim = partial(self._aim, float(self.voltage_v) if self.on else 0.0)
        if self.manners.lag_s:
            self.world.clock.later(self.manners.lag_s, aim)
        else:
            aim()

    def _aim(self, goal_v: float) -> None:
        self._goal_v = goal_v
        if not self._slewing:
            self._slew()

    @property
    def _is_charging(self) -> bool:
        return abs(self._goal_v) > abs(self._present_v)

    def _slew(self) -> None:
        current_a = max(self.limit_a - self._demand_a, 0.0) if self._is_charging else self.manners.sink_a
        capacitance_f, left_v = self.manners.capacitance_f, self._goal_v - self._present_v
        most_v = current_a * _TICK_S / capacitance_f if capacitance_f else math.inf
        self._slewing = abs(left_v) > most_v
        self._present_v = self._present_v + math.copysign(most_v, left_v) if self._slewing else self._goal_v
        if self._slewing:
            self.world.clock.later(_TICK_S, self._slew)
        if self.terminal:
            self.world.set_bias(self.terminal, self._present_v * (-1 if self.reversed_leads else 1) + 0.0)

    def trip(self) -> None:
        self.tripped, self.on = True, False
        self.apply()

    @property
    def _demand_a(self) -> float:
        return self.world.drain_current_a() if self.terminal == "drain" and self._present_v else 0.0

    def _sense(self) -> tuple[float, float]:
        """In constant current the voltage falls, here as it would across a resistor."""
        if (demand_a := self._demand_a) > self.limit_a:
            return self._present_v * self.limit_a / demand_a, float(self.limit_a)
        return self._present_v, float(self.limit_a if self._is_charging else demand_a)

    def _refresh(self) -> None:
        self._shown = self._sense()

    @property
    def measured_v(self) -> float:
        return (self._shown if self.manners.refresh_s else self._sense())[0]

    @property
    def measured_a(self) -> float:
        return (self._shown if self.manners.refresh_s else self._sense())[1]

    @property
    def is_limiting(self) -> bool:
        return self._is_charging or self._demand_a > self.limit_a
