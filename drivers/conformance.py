"""Whether a class has the shape of a driver, as far as that shows without opening it."""

import inspect
from typing import Any

from drivers import roles
from drivers.scpi.instrument import ScpiInstrument
from drivers.scpi.session import ScpiSettings
from drivers.settings import (
    AttenuatorSettings,
    InstrumentSettings,
    PowerMeterSettings,
    ReceiverSettings,
    SourceSettings,
    SupplySettings,
)

ROLE_TYPES: dict[str, tuple[type, type[InstrumentSettings]]] = {
    "source": (roles.Source, SourceSettings),
    "receiver": (roles.Receiver, ReceiverSettings),
    "supply": (roles.Supply, SupplySettings),
    "attenuator": (roles.Attenuator, AttenuatorSettings),
    "power_meter": (roles.PowerMeter, PowerMeterSettings),
}


def _takes(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*[None] * count)
    except TypeError:
        return False
    return True


def require_methods(driver: type, role: str) -> None:
    """A method that is only inherited from the role does nothing, and an ``rf_off`` like that would be fatal."""
    wanted = {
        name: method for name, method in inspect.getmembers(ROLE_TYPES[role][0]) if not name.startswith("_")
    }
    if missing := [name for name, method in wanted.items() if getattr(driver, name, method) is method]:
        raise ValueError(f"a {role} driver needs the methods {', '.join(missing)}")
    for name, method in wanted.items():
        own, parameters = inspect.getattr_static(driver, name), list(inspect.signature(method).parameters)
        if isinstance(own, property) or (inspect.isfunction(own) and not _takes(own, len(parameters))):
            raise ValueError(f"{name} must be a method that takes ({', '.join(parameters)})")
    if not _takes(driver, 3):
        raise ValueError("a driver's __init__ must take (self, settings, context, name)")
    if issubclass(driver, ScpiInstrument) and not hasattr(driver, "DIALECT"):
        raise ValueError("a ScpiInstrument needs a DIALECT")


def settings_of(driver: type, role: str) -> type[InstrumentSettings]:
    """The driver's own ``Settings`` if it has one, with the keys of its role and of its link added."""
    scpi = issubclass(driver, ScpiInstrument)
    needed: list[type] = [ROLE_TYPES[role][1], *([ScpiSettings] if scpi else [])]
    own = getattr(driver, "Settings", None)
    if own is not None and not (inspect.isclass(own) and issubclass(own, InstrumentSettings)):
        raise ValueError(f"its Settings must derive from drivers.{needed[0].__name__}")
    bases = [own, *(base for base in needed if not issubclass(own, base))] if own else needed
    return type("Settings", tuple(bases), {"__module__": __name__, "NEEDS_ADDRESS": scpi})


def emulated_as(driver: type) -> str | None:
    """Only a driver that connects through our session can be led to an emulator. Any other might go on to reach
    the real instrument, by keys of its own."""
    return getattr(driver, "EMULATED_AS", None) if issubclass(driver, ScpiInstrument) else None
