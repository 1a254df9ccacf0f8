"""One driver on a bench of its own, for one check."""

import contextlib
from collections.abc import Mapping
from typing import Any

from drivers.conformance import require_methods, settings_of
from drivers.context import Context
from drivers.contract.signals import CARRIER_HZ, RATE_HZ, multitone
from drivers.emulators.lab import Lab
from drivers.simulation.truth import Simulation
from drivers.simulation.world import World

_REQUIRED: dict[str, dict[str, float]] = {
    "receiver": {"damage_dbm": 20},
    "power_meter": {"damage_dbm": 20},
    "attenuator": {"damage_dbm": 30, "max_db": 95},
}


class Trial(contextlib.ExitStack):
    """The amplifier gives 30 dB and the output path takes 40, so the receiver gets the level less 10 dB.

    ``like`` names the built-in driver whose emulator is used. Without it, ``world`` sees nothing.
    """

    def __init__(self, driver: type, role: str, settings: Mapping[str, Any], like: str | None) -> None:
        super().__init__()
        require_methods(driver, role)
        self._driver, self.role, self._like = driver, role, like
        self.settings: dict[str, Any] = {"driver": driver.__name__, **_REQUIRED.get(role, {}), **settings}
        self.name = "drain" if role == "supply" else role
        self.world = World(Simulation(frequency_offset_hz=0, clock_offset_ppm=0))
        self.context = Context()
        self.lab = self.enter_context(Lab(self.world))

    def _open(self, name: str, keys: dict[str, Any]) -> Any:
        settings = settings_of(self._driver, self.role)(**keys)
        if self._like:
            settings = self.lab.attach_as(name, self.role, settings, self._like)
        return self._driver(settings, self.context, name)

    def open(self, name: str | None = None, **more: Any) -> Any:
        instrument = self._open(name or self.name, self.settings | more)
        self.callback(instrument.close)
        return instrument

    def play(self, level_dbm: float) -> None:
        self.world.play(multitone() * 10 ** (level_dbm / 20), RATE_HZ, CARRIER_HZ)
