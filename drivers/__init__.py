"""Instrument roles, real drivers, the simulated bench and emulators. Benches are driven through ``testbed``."""

from drivers.roles import InstrumentError, UnsupportedError

__all__ = ["InstrumentError", "UnsupportedError"]
