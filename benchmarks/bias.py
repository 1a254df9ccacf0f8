"""Seeded bias starts on supplies that lag, charge capacitors, refresh slowly and step coarsely."""

import logging
from dataclasses import dataclass

import numpy as np

from drivers.emulators.outputs import Manners, Output
from drivers.roles import ReadBack
from drivers.simulation.truth import AmplifierTruth, Simulation
from drivers.simulation.world import Wiring, World
from testbed.config.bench import Bias
from testbed.live.bias import Biasing

STARTS = 200
KINDS = ("usual", "pinch-off at 0 V", "slow drain meter", "small current")
_MESSAGE_S = 0.005
_LEAST_A = 0.0015  # the tolerance is at least 1 mA as read, and the meter rounds


class BareSupply:
    """An emulated output without the SCPI around it. Its meters show 10 mV and 1 mA."""

    def __init__(self, world: World, name: str, manners: Manners) -> None:
        self._output = Output.as_left(world, -32 if name == "gate" else 32, 3, manners)
        self._output.wire(name, reversed_leads=False)

    @property
    def output(self) -> Output:
        self._output.world.clock.spend(_MESSAGE_S)
        return self._output

    def identity(self) -> str:
        return "bare supply"

    def read_back(self) -> ReadBack:
        return {}

    def close(self) -> None:
        """There is no connection."""

    def check(self, voltage_v: float, current_a: float) -> None:
        """It can give whatever is asked here."""

    def set_current_limit(self, current_a: float) -> None:
        self.output.limit_a = current_a

    def set_voltage(self, voltage_v: float) -> None:
        self.output.program(voltage_v)

    def set_output(self, on: bool) -> None:
        self.output.on = on
        self.output.apply()

    def is_on(self) -> bool:
        return self.output.on

    def measure_voltage_v(self) -> float:
        return round(self.output.measured_v, 2)

    def measure_current_a(self) -> float:
        return round(self.output.measured_a, 3)

    def is_limiting(self) -> bool:
        return self.output.is_limiting


class _WatchedWorld(World):
    peak_a = 0.0

    def set_bias(self, terminal, voltage_v):  # type: ignore[no-untyped-def]
        super().set_bias(terminal, voltage_v)
        self.peak_a = max(self.peak_a, self.drain_current_a())


@dataclass(frozen=True)
class Start:
    """The true currents, as shares of the quiescent current that was asked for."""

    error: float
    allowed: float  # the tolerance, or one step of the supply
    peak: float
    took_s: float
    harm: list[str]


def start(gate: Manners, drain: Manners, a_per_v: float, threshold_v: float = -3.0, **keys: float) -> Start:
    """With the starting bench file's bias, but for ``keys``."""
    usual = {"drain_v": 24, "max_drain_v": 28, "drain_limit_a": 1, "pinch_off_v": -5, "max_gate_v": -1}
    wanted_a = keys.setdefault("quiescent_a", 0.1)
    amplifier = AmplifierTruth(transconductance_a_per_v=a_per_v, threshold_v=threshold_v)
    world = _WatchedWorld(Simulation(amplifier=amplifier), Wiring(has_gate=True, has_drain=True))
    world.clock.virtual = True
    supplies = BareSupply(world, "drain", drain), BareSupply(world, "gate", gate)
    Biasing(Bias.model_validate(usual | keys), *supplies, world.clock.spend).up()
    took_s = world.clock.now_s
    world.clock.finish()
    error = abs(world.drain_current_a() / wanted_a - 1)
    allowed = max(0.05, _LEAST_A / wanted_a, gate.step_v * a_per_v / wanted_a)
    return Start(error, allowed, world.peak_a / wanted_a, took_s, world.harm)


def seeded_start(seed: int, kind: str = "usual") -> Start:
    rng = np.random.default_rng(seed)

    def up_to(most: float) -> float:
        """A quarter at each end of the range."""
        return float(np.clip(rng.uniform(-0.5, 1.5), 0, 1) * most)

    def manners(refresh_s: float | None = None, step_v: float = 0.01) -> Manners:
        refresh_s = refresh_s or max(up_to(0.2), 0.01)
        return Manners(up_to(0.3), up_to(1e-3), 0.02, refresh_s, rng.uniform(0, refresh_s), step_v=step_v)

    def either(slow: Manners) -> Manners:
        """An ideal supply beside a slow one hides nothing by its own delays."""
        return slow if rng.random() < 0.5 else Manners()

    if kind == "pinch-off at 0 V":
        keys = {"pinch_off_v": 0, "max_gate_v": 2, "quiescent_a": float(rng.choice([0.03, 0.05, 0.1]))}
        return start(manners(), either(manners()), 0.2 + up_to(2.8), rng.uniform(0.3, 0.7), **keys)
    if kind == "slow drain meter":
        gate, drain = either(manners()), manners(0.3 + up_to(0.7))
        keys = {"pinch_off_v": -3.5, "drain_v": float(rng.choice([3.3, 5, 24]))}
        return start(gate, drain, 0.2 + up_to(2.8), rng.uniform(-3.1, -2.9), **keys)
    if kind == "small current":
        gate, drain = either(manners(step_v=0.001)), either(manners())
        keys = {"pinch_off_v": -3.2, "quiescent_a": float(rng.choice([0.005, 0.01, 0.02]))}
        return start(gate, drain, 0.2 + up_to(2.8), rng.uniform(-3.1, -3.0), **keys)
    quiescent_a = float(rng.choice([0.05, 0.1, 0.1, 0.25]))
    return start(manners(), manners(), 0.2 + up_to(2.8), rng.uniform(-3.5, -2.5), quiescent_a=quiescent_a)


def main() -> None:
    logging.getLogger("testbed").setLevel(logging.ERROR)
    for kind in KINDS:
        starts = [seeded_start(seed, kind) for seed in range(STARTS)]
        times_s = [each.took_s for each in starts]
        print(
            f"{kind}: {sum(each.error <= each.allowed for each in starts)} of {STARTS} within the tolerance "
            f"or one step of the supply; highest current {max(each.peak for each in starts):.2f} times the "
            f"quiescent; harmed {sum(bool(each.harm) for each in starts)}; "
            f"on the virtual clock, median {np.median(times_s):.0f} s and longest {max(times_s):.0f} s"
        )
    print(f"on ideal supplies: {start(Manners(), Manners(), 0.5).took_s:.0f} s")
