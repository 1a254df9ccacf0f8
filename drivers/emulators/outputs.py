"""One output of an emulated supply, and its leads to the amplifier."""

from dataclasses import dataclass
from typing import Literal

from drivers.simulation.world import World


@dataclass
class Output:
    world: World
    end_v: float  # negative for a negative output
    most_a: float
    voltage_v: float
    limit_a: float
    on: bool = False
    tripped: bool = False
    terminal: Literal["gate", "drain"] | None = None
    reversed_leads: bool = False

    @classmethod
    def as_left(cls, world: World, end_v: float, most_a: float) -> "Output":
        """Off, but set to what the last user needed."""
        return cls(world, end_v, most_a, round(0.8 * end_v), most_a)

    def wire(self, name: str, reversed_leads: bool) -> None:
        self.terminal, self.reversed_leads = "gate" if name == "gate" else "drain", reversed_leads

    def apply(self) -> None:
        if self.terminal:
            self.world.set_bias(self.terminal, self.measured_v * (-1 if self.reversed_leads else 1) + 0.0)

    def trip(self) -> None:
        self.tripped, self.on = True, False
        self.apply()

    @property
    def measured_v(self) -> float:
        return float(self.voltage_v) if self.on else 0.0

    @property
    def _demand_a(self) -> float:
        return self.world.drain_current_a() if self.terminal == "drain" and self.measured_v else 0.0

    @property
    def measured_a(self) -> float:
        return float(min(self._demand_a, self.limit_a))

    @property
    def is_limiting(self) -> bool:
        return self._demand_a > self.limit_a
