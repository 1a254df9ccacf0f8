"""Open a bench's instruments: real ones, their emulators, or the simulated ones."""

import contextlib
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calibration.models import BUILT_IN
from calibration.paths import RfPath
from drivers import catalogue
from drivers.context import Context
from drivers.roles import InstrumentError
from drivers.settings import InstrumentSettings
from testbed.config.bench import ROLES, Bench
from testbed.config.reading import resolve
from testbed.live.bias import make_safe
from testbed.live.safety import Chain

if TYPE_CHECKING:
    from drivers.simulation.world import World

_log = logging.getLogger("testbed")


def mode_of(bench: Bench, mock: bool) -> str:
    """simulated, mocked or hardware. Refuses a bench that cannot run that way."""
    real = {name: settings for name, settings in bench.instruments.items() if settings.driver != "sim"}
    if not real:
        return "simulated"
    if mock:
        return "mocked"
    if simulated := sorted(set(bench.instruments) - set(real)):
        raise ValueError(f'{simulated[0]}.driver is "sim" among real instruments; that runs only with --mock')
    if unfilled := [f"{name}.address" for name, settings in real.items() if not settings.address.strip()]:
        raise ValueError(f"fill in {', '.join(unfilled)} in the bench file, or add --mock to use emulators")
    return "hardware"


def build_world(bench: Bench, folder: Path) -> "World":
    """The only reader of ``[simulation]``."""
    from drivers.simulation.world import Wiring, World

    chain, truth = Chain.of(bench, folder), bench.simulation
    files: dict[str, Any] = {
        key: [str(resolve(name, folder)) for name in getattr(truth, key)]
        for key in ("input_touchstone", "output_touchstone")
    }
    if truth.amplifier.model not in BUILT_IN:
        files["amplifier"] = truth.amplifier.model_copy(
            update={"model": str(resolve(truth.amplifier.model, folder))}
        )
    wiring = Wiring(
        input_path=chain.input_path,
        output_path=chain.output_path,
        meter_path=chain.meter_path or RfPath(loss_db=200.0),
        driver_gain_db=chain.driver_gain_db,
        has_gate=bench.gate is not None,
        has_drain=bench.drain is not None,
        max_input_dbm=bench.amplifier.max_input_dbm,
        receiver_damage_dbm=bench.receiver.damage_dbm,
    )
    return World(truth.model_copy(update=files), wiring)


class Rig:
    """The instruments that are open so far, by name."""

    def __init__(self, bench: Bench, folder: Path, mock: bool) -> None:
        self.bench = bench
        self.mode = mode_of(bench, mock)
        self.context = Context()
        self.instruments: dict[str, Any] = {}
        self.world = None if self.mode == "hardware" else build_world(bench, folder)
        self._stack = contextlib.ExitStack()
        self._lab: Any = None

    def _emulated(self, name: str, settings: InstrumentSettings, world: "World") -> InstrumentSettings:
        if settings.driver == "usrp":
            from drivers.usrp.stand_in import StandIn

            radios = {k: v for k, v in self.bench.instruments.items() if v.driver == "usrp"}
            ends: dict[str, Any] = {end: radios.get(end) for end in ("source", "receiver")}
            self.context.uhd = self.context.uhd or StandIn(world, **ends)
            second = name == "receiver" and settings.address != radios.get("source", settings).address
            return settings.model_copy(update={"address": f"type=stand-in,serial={'B' if second else 'A'}"})
        from drivers.emulators.lab import Lab

        self._lab = self._lab or self._stack.enter_context(Lab(world))
        attached: InstrumentSettings = self._lab.attach(name, ROLES[name], settings)
        return attached

    def open(self, name: str) -> None:
        settings = self.bench.instruments[name]
        driver = catalogue.load(catalogue.find(ROLES[name], settings.driver).driver)
        if settings.driver == "sim":
            self.instruments[name] = driver(settings, self.world, name)
        else:
            settings = self._emulated(name, settings, self.world) if self.world else settings
            self.instruments[name] = driver(settings, self.context, name)

    def make_safe(self, *, bias: bool = True, skip: tuple[str, ...] = ()) -> list[str]:
        """RF off and bias down, on whatever can be reached. Returns what could not be done."""

        def reach(name: str) -> Any:
            if name in self.bench.instruments and name not in (*self.instruments, *skip):
                try:
                    self.open(name)
                except Exception as error:
                    problems.append(f"{name}: OUT OF REACH, SO IT MAY STILL BE ON ({error})")
            return self.instruments.get(name)

        # RF goes off before any time is spent on reaching the supplies.
        problems: list[str] = []
        problems += make_safe(reach("source"), None, None, None)
        if bias:
            problems += make_safe(None, reach("gate"), reach("drain"), self.bench.bias)
        return problems

    def close(self) -> None:
        for name in reversed(self.instruments):
            try:
                self.instruments[name].close()
            except Exception:
                _log.debug("%s did not close", name, exc_info=True)
        self._stack.close()


class NotSafeError(InstrumentError):
    def __init__(self, problems: list[str]) -> None:
        lines = "".join(f"\n  {problem}" for problem in problems)
        super().__init__(f"THE BENCH MAY NOT BE SAFE. Switch off by hand: RF, then drain, then gate.{lines}")
