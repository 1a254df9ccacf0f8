"""Which driver fills which role, and which emulator stands in for it. One line a driver, imported on use."""

from dataclasses import dataclass
from difflib import get_close_matches
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Entry:
    driver: str  # "module:Class" under drivers; the class has a ``Settings`` model
    emulator: str | None = None  # None for the simulated instruments, which need none


CATALOGUE: dict[str, dict[str, Entry]] = {
    "source": {
        "sim": Entry("simulation.instruments:SimSource"),
        "usrp": Entry("usrp.source:UsrpSource", "usrp.stand_in:StandIn"),
    },
    "receiver": {
        "sim": Entry("simulation.instruments:SimReceiver"),
        "usrp": Entry("usrp.receiver:UsrpReceiver", "usrp.stand_in:StandIn"),
    },
    "supply": {
        "sim": Entry("simulation.instruments:SimSupply"),
    },
    "attenuator": {
        "sim": Entry("simulation.instruments:SimAttenuator"),
    },
    "power_meter": {
        "sim": Entry("simulation.instruments:SimPowerMeter"),
    },
}


def find(role: str, driver: str) -> Entry:
    known = CATALOGUE[role]
    if driver not in known:
        near = "".join(f" Did you mean {name!r}?" for name in get_close_matches(driver, known, 1))
        raise ValueError(f"no {role} driver is called {driver!r}.{near} There are: {', '.join(known)}")
    return known[driver]


def load(reference: str) -> Any:
    module, name = reference.split(":")
    return getattr(import_module(f"drivers.{module}"), name)
