"""One open radio, which a source and a receiver may share."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pydantic import Field

from drivers.context import Context
from drivers.roles import InstrumentError, UnsupportedError
from drivers.settings import InstrumentSettings
from drivers.usrp.pyuhd import import_uhd

# With none of these, UHD opens whichever radio it finds first.
_SELECTORS = ("serial", "addr", "addr0", "mgmt_addr", "resource", "name", "type")
_POLL_S = 0.002


class RadioSettings(InstrumentSettings):
    """The keys of both roles. None leaves the radio's own choice."""

    channel: int = Field(0, ge=0)
    antenna: str | None = None
    lo_offset_hz: float = 0.0
    bandwidth_hz: float | None = Field(None, gt=0)
    clock_source: str | None = None
    master_clock_hz: float | None = Field(None, gt=0)
    start_delay_s: float = Field(0.05, ge=0.001, le=1)
    retries: int = Field(3, ge=0, le=20)

    def delay_s(self, attempt: int) -> float:
        """A busy host misses start times, so each new attempt gets twice as long, up to a second."""
        return min(self.start_delay_s * 2.0**attempt, 1.0)


def wait_for(condition: Callable[[], bool], timeout_s: float) -> bool:
    """Poll, with a last look after the deadline so that a stalled host is not taken for a stalled radio."""
    deadline_s = time.monotonic() + timeout_s
    while True:
        expired = time.monotonic() >= deadline_s
        if condition():
            return True
        if expired:
            return False
        time.sleep(_POLL_S)


def seconds_between(earlier: Any, later: Any) -> float:
    """Between two TimeSpecs. One float cannot resolve a sample on a clock that is set to GPS time."""
    whole = later.get_full_secs() - earlier.get_full_secs()
    return float(whole + (later.get_frac_secs() - earlier.get_frac_secs()))


@contextmanager
def uhd_errors(label: str, doing: str) -> Iterator[None]:
    """UHD raises RuntimeError for nearly everything, with its own exception's name leading the text."""
    try:
        yield
    except (InstrumentError, UnsupportedError):
        raise
    except Exception as error:
        text = " ".join(str(error).split()).rstrip(".")
        if text.startswith("ValueError:"):
            raise UnsupportedError(f"{label}: cannot {doing} ({text}). Choose another value") from error
        raise InstrumentError(
            f"{label}: could not {doing} ({text}). Check the radio's address, power and cable, "
            "and that no other program has it open"
        ) from error


class Radio:
    def __init__(self, address: str, key: str, context: Context, label: str) -> None:
        try:
            self.uhd: Any = context.uhd or import_uhd()
        except InstrumentError as error:
            raise InstrumentError(f"{label}: {error}") from None
        with uhd_errors(label, "open the radio"):
            self.device: Any = self.uhd.usrp.MultiUSRP(address)
        self._key, self._shared = key, context.shared
        self._users = 0
        self._clocking: dict[str, str | float] = {}

    @classmethod
    def open(cls, address: str, context: Context, label: str) -> "Radio":
        """The bench's connection to this radio. Each call is paired with a ``release``."""
        pairs = sorted((k.strip(), v.strip()) for k, _, v in (a.partition("=") for a in address.split(",")))
        if not any(key in _SELECTORS and value for key, value in pairs):
            raise UnsupportedError(
                f"{label}: the address names no radio, and UHD would take the first it finds. "
                'Give its device args, such as address = "type=b200,serial=31AB2C4"'
            )
        key = "usrp " + ",".join(f"{key}={value}" for key, value in pairs if key)
        if key not in context.shared:
            context.shared[key] = cls(address, key, context, label)
        radio: Radio = context.shared[key]
        radio._users += 1
        return radio

    def release(self) -> None:
        """Called after the user's streamer has gone: one that outlives its device can segfault."""
        self._users -= 1
        if not self._users:
            self._shared.pop(self._key, None)
            self.device = None

    def set_clocking(self, settings: RadioSettings, label: str) -> None:
        """The reference and the master clock belong to the whole radio, so its users must agree."""
        for key in ("clock_source", "master_clock_hz"):
            value = getattr(settings, key)
            if value is None or self._clocking.get(key) == value:
                continue
            if key in self._clocking:
                raise UnsupportedError(
                    f"{label}: source and receiver are one radio but differ in {key} "
                    f"({self._clocking[key]} and {value}). Give it once, or the same in both"
                )
            if key == "clock_source":
                self._set_reference(value, label)
            else:
                self._set_master_clock(value, label)
            self._clocking[key] = value

    def _set_reference(self, source: str, label: str) -> None:
        if source not in (known := self.device.get_clock_sources(0)):
            raise UnsupportedError(f"{label}: no clock_source {source!r}. There are: {', '.join(known)}")
        self.device.set_clock_source(source, 0)
        if (actual := self.device.get_clock_source(0)) != source:
            raise InstrumentError(f"{label}: clock_source stayed {actual!r}. Set it in the address instead")

    def _set_master_clock(self, rate_hz: float, label: str) -> None:
        # Set even when it is right already: that is what stops a B2xx from choosing its own.
        self.device.set_master_clock_rate(rate_hz, 0)
        if abs((actual := self.device.get_master_clock_rate(0)) - rate_hz) > 1:
            raise UnsupportedError(
                f"{label}: master_clock_hz is {actual:.10g}, not {rate_hz:.10g}. Choose a rate that this "
                f"model has; most take it only in the address, as master_clock_rate={rate_hz:.10g}"
            )

    def time_in(self, delay_s: float) -> Any:
        """A start time on a whole millisecond, which suits radios that take several samples a clock."""
        now = self.device.get_time_now(0)
        whole, milliseconds = divmod(math.ceil((now.get_frac_secs() + delay_s) * 1000), 1000)
        return self.uhd.types.TimeSpec(now.get_full_secs() + whole, milliseconds / 1000)
