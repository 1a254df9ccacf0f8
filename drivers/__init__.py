"""Instrument roles, real drivers, the simulated bench and emulators. Benches are driven through ``testbed``.

The names here are what a driver of your own needs.
"""

from drivers.context import Context
from drivers.contract import ContractError, check_driver
from drivers.roles import (
    Attenuator,
    Capture,
    InstrumentError,
    PowerMeter,
    Receiver,
    Source,
    Supply,
    UnsupportedError,
)
from drivers.scpi.instrument import ScpiInstrument
from drivers.scpi.session import Dialect, ScpiSettings, Session
from drivers.settings import (
    AttenuatorSettings,
    PowerMeterSettings,
    ReceiverSettings,
    SourceSettings,
    SupplySettings,
)

__all__ = [
    "Attenuator",
    "AttenuatorSettings",
    "Capture",
    "Context",
    "ContractError",
    "Dialect",
    "InstrumentError",
    "PowerMeter",
    "PowerMeterSettings",
    "Receiver",
    "ReceiverSettings",
    "ScpiInstrument",
    "ScpiSettings",
    "Session",
    "Source",
    "SourceSettings",
    "Supply",
    "SupplySettings",
    "UnsupportedError",
    "check_driver",
]
