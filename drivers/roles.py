"""What the runner may ask of an instrument. Procedures name these roles, never a model.

Opening an instrument changes no output. Every wait is bounded, every setting is read back, and a value that
the instrument cannot take is refused with ``UnsupportedError``, never clamped.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol, TypeVar, cast, runtime_checkable

from waveforms.arrays import Complex, Real

ReadBack = dict[str, float | int | str | bool]
_Extra = TypeVar("_Extra")


class InstrumentError(Exception):
    """An instrument failed, or did not do as asked. The message names it and says what to do."""

    exit_status = 3


class UnsupportedError(ValueError):
    """The instrument cannot serve the request. Nothing was changed."""


class RateError(UnsupportedError):
    """A sample rate that the instrument cannot give. It can give ``works_hz``, and those that ``would_give`` passes."""

    def __init__(
        self,
        text: str,
        asked_hz: float,
        works_hz: float,
        would_give: Callable[[float], bool] = lambda _: False,
    ) -> None:
        super().__init__(text)
        self.asked_hz, self.works_hz, self.would_give = asked_hz, works_hz, would_give


@dataclass(frozen=True)
class Capture:
    """Complex baseband at the receiver's connector, scaled so that |sample|² is milliwatts."""

    samples: Complex
    sample_rate_hz: float
    usable_bandwidth_hz: float
    overrange: bool
    rf_record_v: Real | None = None  # a scope's real record, when its settings ask for it
    rf_sample_rate_hz: float | None = None


def offering(instrument: object, extra: Callable[..., _Extra]) -> _Extra | None:
    """The instrument, if its own class has these methods. A user's driver is held to its plain role."""
    return cast(_Extra, instrument) if issubclass(type(instrument), cast(type, extra)) else None


class Instrument(Protocol):
    def identity(self) -> str:
        """Maker, model, serial number and firmware."""

    def read_back(self) -> ReadBack:
        """The settings in force, as the instrument last reported them, for the log."""

    def close(self) -> None:
        """Let go of the connection. A supply's output stays as it is."""


class Source(Instrument, Protocol):
    def check(self, frequency_hz: float, sample_rate_hz: float, samples: int, peak_dbm: float) -> None:
        """Raise ``UnsupportedError`` unless this can be played. RF stays off."""

    def load(self, samples: Complex, sample_rate_hz: float, frequency_hz: float) -> None:
        """Tune and upload one period of any scale. Turns RF off first; ``set_level`` must follow."""

    def set_level(self, level_dbm: float) -> float:
        """Set the mean power at the connector and return it as read back. Called with RF off."""

    def rf_on(self) -> None:
        """Play the waveform in a seamless loop until ``rf_off``."""

    def rf_off(self) -> None:
        """Stop all output and confirm it. Works in any state, after any failure too."""

    def faults(self) -> int:
        """Gaps in the playback since ``rf_on``. A capture during which this rose is retaken."""


@runtime_checkable
class RadioSource(Source, Protocol):
    """A source whose level is set in its samples, so that its LO's leakage does not fall with that level."""

    full_scale_dbm: float
    lo_offset_hz: float

    def would_retune(self, frequency_hz: float, sample_rate_hz: float) -> bool:
        """Whether loading this may make it calibrate its transmitter, with a tone that reaches the port."""

    def hush(self) -> None:
        """With RF off: take the lowest gain, until the next burst."""

    def rf_on(self, *, silent: bool = False) -> None:
        """A ``silent`` burst is all zeros, so that only the leakage comes out."""


@runtime_checkable
class StoringSource(Source, Protocol):
    """A source with room for several waveforms. It deletes them when it is closed, if that is quick."""

    def load_and_keep(self, samples: Complex, sample_rate_hz: float, frequency_hz: float) -> None:
        """As ``load``, for a waveform that will be played again: it is uploaded once, if memory allows."""

    def leave_stored(self) -> None:
        """Let ``close`` spend no time on deleting. The next run does it."""


class Receiver(Instrument, Protocol):
    def check(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> None:
        """Raise ``UnsupportedError`` unless this can be captured. RF stays off."""

    def tune(self, frequency_hz: float, sample_rate_hz: float) -> None:
        """Centre on the carrier. Captures come at this rate or near it, and say which."""

    def set_range(self, peak_dbm: float) -> float:
        """Take the most sensitive range that holds this peak, else the widest; return its full scale, dBm."""

    def capture(self, duration_s: float) -> Capture:
        """At least this much, without a gap, starting now. Works with RF off too, to measure noise."""


class Supply(Instrument, Protocol):
    """One output of a supply. Volts are signed as the amplifier sees them; amperes are magnitudes."""

    def check(self, voltage_v: float, current_a: float) -> None:
        """Raise ``UnsupportedError`` unless the output can give this."""

    def set_current_limit(self, current_a: float) -> None: ...

    def set_voltage(self, voltage_v: float) -> None: ...

    def set_output(self, on: bool) -> None:
        """Switch this output alone, and confirm it. Other outputs keep their voltage."""

    def is_on(self) -> bool: ...

    def measure_voltage_v(self) -> float: ...

    def measure_current_a(self) -> float: ...

    def is_limiting(self) -> bool:
        """Whether the output is in constant current, or its protection has tripped."""


@runtime_checkable
class JoiningSupply(Supply, Protocol):
    def reading_together(self, *, current: bool, voltage: bool) -> AbstractContextManager[None]:
        """One exchange serves ``is_limiting`` and these measurements, once each, inside the block."""


class Attenuator(Instrument, Protocol):
    def set_attenuation(self, attenuation_db: float) -> float:
        """Take the smallest step at or above this value, and return it as read back. Called with RF off."""


class PowerMeter(Instrument, Protocol):
    def zero(self) -> None:
        """Called with RF off."""

    def read_dbm(self, frequency_hz: float) -> float:
        """Mean power at the sensor; -inf when it reads zero or less."""
