"""A user's driver, held to its role: its mistakes come out with their file and line, and as instrument faults."""

import json
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from drivers.conformance import require_methods, settings_of
from drivers.context import Context
from drivers.roles import Capture, InstrumentError, UnsupportedError
from drivers.settings import InstrumentSettings
from testbed.config import plugins
from waveforms.schemes.checking import place_of


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_plain(value: object) -> bool:
    try:
        json.dumps(value)
    except TypeError:
        return False
    return isinstance(value, dict)


def _is_capture(value: object) -> bool:
    return isinstance(value, Capture) and np.iscomplexobj(value.samples) and np.ndim(value.samples) == 1


_NUMBER = "a finite number", _is_number
_FLAG = "True or False", lambda value: isinstance(value, bool | np.bool_)
# The safety checks compare these with limits. A NaN passes every comparison, None reads as off, and "0" as on.
_RESULTS: dict[str, tuple[str, Callable[[Any], bool]]] = {
    "identity": ("text", lambda value: isinstance(value, str)),
    "read_back": ("a dict of numbers and text", _is_plain),
    "capture": ("a drivers.Capture of complex samples", _is_capture),
    "read_dbm": ("a number, or -inf", lambda value: _is_number(value) or value == -math.inf),
    **dict.fromkeys(("is_on", "is_limiting"), _FLAG),
    **dict.fromkeys(("set_level", "faults", "set_range", "set_attenuation"), _NUMBER),
    **dict.fromkeys(("measure_voltage_v", "measure_current_a"), _NUMBER),
}


def _call(driver: type, name: str, action: Callable[..., Any], *arguments: object) -> Any:
    try:
        return action(*arguments)
    except (InstrumentError, UnsupportedError) as error:
        if (line := plugins.own_line(error, driver)) and not str(error).startswith(name):
            error.args = (f"{name}: {error} ({line})",)
        raise
    except (Exception, SystemExit) as error:
        raise InstrumentError(f"{name}: {plugins.describe(error, driver)}") from error


class _Held:
    def __init__(self, instrument: Any, name: str, context: Context) -> None:
        self._instrument, self._name, self._context = instrument, name, context

    def __getattr__(self, method: str) -> Callable[..., Any]:
        driver, action = type(self._instrument), getattr(self._instrument, method)

        def call(*arguments: object) -> Any:
            # A driver with a link of its own writes no transcript, and the guardian needs its signs of life.
            if not hasattr(self._instrument, "scpi"):
                shown = (repr(value) if np.isscalar(value) else "…" for value in arguments)
                self._context.transcript.add(self._name, f"> {method}({', '.join(shown)})")
            result = _call(driver, self._name, action, *arguments)
            if method == "read_back" and isinstance(result, dict):
                result = {k: v.item() if isinstance(v, np.generic) else v for k, v in result.items()}
            if method in _RESULTS and not _RESULTS[method][1](result):
                what = f"{method} must return {_RESULTS[method][0]}, not {result!r:.60}"
                raise InstrumentError(f"{self._name}: {place_of(action)}: {what}")
            return abs(result) if method == "measure_current_a" else result

        return call


class UserDriver:
    """Stands where a built-in driver's class would."""

    def __init__(self, driver: type, role: str) -> None:
        self.driver = driver
        try:
            require_methods(driver, role)
            self.Settings = settings_of(driver, role)
        except (ValueError, TypeError) as error:
            raise plugins.PlugInError(f"{place_of(driver)}: {error}") from None

    def __call__(self, settings: InstrumentSettings, context: Context, name: str) -> Any:
        return _Held(_call(self.driver, name, self.driver, settings, context, name), name, context)
