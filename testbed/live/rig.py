"""Open a bench's instruments: real ones, their emulators, or the simulated ones."""

import contextlib
import logging
from pathlib import Path
from typing import TYPE_CHECKING, Any

from calibration.models import BUILT_IN
from calibration.paths import RfPath
from drivers.conformance import ROLE_TYPES, emulated_as
from drivers.context import Context
from drivers.settings import InstrumentSettings
from testbed.config.bench import ROLES, Bench, driver_class
from testbed.config.reading import resolve
from testbed.config.user_drivers import UserDriver
from testbed.live.safety import Chain
from testbed.live.shutdown import Reach, close_all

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
    if unfilled := [f"{name}.address" for name, settings in real.items() if settings.lacks_address]:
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
        nominal_drain_v=bench.bias.drain_v if bench.bias else None,
        max_input_dbm=bench.amplifier.max_input_dbm,
        receiver_damage_dbm=bench.receiver.damage_dbm,
    )
    return World(truth.model_copy(update=files), wiring)


class Rig:
    """The instruments that are open so far, by name."""

    def __init__(self, bench: Bench, folder: Path, mock: bool) -> None:
        self.bench, self._folder = bench, folder
        self.mode = mode_of(bench, mock)
        self.context = Context()
        self.instruments: dict[str, Any] = {}
        self.world = None if self.mode == "hardware" else build_world(bench, folder)
        if self.world:
            self.world.clock.virtual = True
        self.reach = Reach(self._reach, self.world.clock.spend) if self.world else Reach(self._reach)
        self._stack = contextlib.ExitStack()
        self._lab: Any = None
        self._attached: dict[str, InstrumentSettings] = {}

    def _emulated(
        self, name: str, settings: InstrumentSettings, world: "World", like: str | None
    ) -> InstrumentSettings:
        if settings.driver == "usrp":
            from drivers.usrp import stand_in as usrp

            return usrp.attach(name, self.bench.instruments, world, self.context)
        if settings.driver == "soapy":
            from drivers.soapy import stand_in as soapy

            return soapy.attach(settings, world, self.context)
        from drivers.emulators.lab import Lab

        # Each attempt to open gets the same emulator, as it would get the same instrument.
        if name in self._attached:
            return self._attached[name]
        self._lab = self._lab or self._stack.enter_context(Lab(world))
        if like:
            self._attached[name] = self._lab.attach_as(name, ROLES[name], settings, like)
        else:
            self._attached[name] = self._lab.attach(name, ROLES[name], settings)
        return self._attached[name]

    def open(self, name: str) -> None:
        settings = self.bench.instruments[name]
        driver = driver_class(name, settings.driver, self._folder)
        like = emulated_as(driver.driver) if isinstance(driver, UserDriver) else None
        if settings.driver == "sim":
            self.instruments[name] = driver(settings, self.world, name)
        elif self.world and isinstance(driver, UserDriver) and not like:
            # Running it would reach the real instrument.
            _log.warning(
                "%s: %s is no ScpiInstrument with an EMULATED_AS, so --mock puts a simulated one in its place",
                name,
                settings.driver,
            )
            simulated = driver_class(name, "sim", self._folder)
            keys = {key: getattr(settings, key) for key in ROLE_TYPES[ROLES[name]][1].model_fields}
            self.instruments[name] = simulated(simulated.Settings(**keys), self.world, name)
        else:
            settings = self._emulated(name, settings, self.world, like) if self.world else settings
            self.instruments[name] = driver(settings, self.context, name)

    def _reach(self, name: str) -> Any:
        if name not in self.instruments:
            self.open(name)
        return self.instruments[name]

    def close(self) -> None:
        close_all(self.instruments)
        self._stack.close()
