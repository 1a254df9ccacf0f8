"""One open radio, which a source and a receiver may share."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Protocol

from pydantic import Field

from drivers.context import Context
from drivers.roles import InstrumentError, UnsupportedError
from drivers.settings import InstrumentSettings
from drivers.usrp.families import (
    B2XX,
    B2XX_FRAMES,
    Arguments,
    Family,
    Model,
    family_of_board,
    family_of_type,
    format_address,
    parse_address,
)
from drivers.usrp.pyuhd import import_uhd

# With none of these, UHD opens whichever radio it finds first.
_NAMES = ("serial", "addr", "addr0", "mgmt_addr", "resource", "name")
SELECTORS = (*_NAMES, "type")
_POLL_S = 0.002


class RadioSettings(InstrumentSettings):
    """The keys of both roles. None leaves the radio's own choice."""

    model: Model | None = None  # the family that the other keys were written for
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


def same_radio(one: Arguments, other: Arguments) -> bool | None:
    """None if only the radios themselves can tell."""
    common = [key for key in SELECTORS if key in one and key in other]
    if any(one[key] != other[key] for key in common):
        return False
    same_selectors = all(one.get(key) == other.get(key) for key in SELECTORS)
    return True if same_selectors or any(key in _NAMES for key in common) else None


def _same_value(one: str, other: str) -> bool:
    try:
        return float(one) == float(other)
    except ValueError:
        return one == other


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


class User(Protocol):
    streamer: Any

    def set_up(self) -> None: ...


class Radio:
    """UHD takes a radio's device args from the first to open it, and ignores those of anyone else. So a radio
    is opened anew when its second user brings more, or when it turns out to be of a family that needs some.
    """

    def __init__(self, context: Context, label: str) -> None:
        try:
            self.uhd: Any = context.uhd or import_uhd()
        except InstrumentError as error:
            raise InstrumentError(f"{label}: {error}") from None
        self.device: Any = None
        self.family: Family | None = None
        self.arguments: Arguments = {}  # in force
        self._given: Arguments = {}  # in the bench file
        self._clock_hz: float | None = None
        self._board = ("", "")  # its name and serial number
        self._shared = context.shared
        self._users: list[User] = []
        self._clocking: dict[str, str | float] = {}

    @classmethod
    def open(cls, settings: RadioSettings, context: Context, label: str, user: User) -> "Radio":
        """The bench's connection to this radio. Each call is paired with a ``release``."""
        given = parse_address(settings.address)
        if not any(given.get(key) for key in SELECTORS):
            raise UnsupportedError(
                f"{label}: the address names no radio, and UHD would take the first it finds. "
                'Give its device args, such as address = "type=b200,serial=31AB2C4"'
            )
        others = [each for each in context.shared.values() if isinstance(each, cls)]
        radio = next((each for each in others if same_radio(each._given, given)), None)
        if radio is None:
            radio = cls(context, label)
            radio.family = family_of_type(given)
            radio._take(given, settings, label)
            for other in others:
                if (
                    same_radio(other._given, given) is None
                    and radio._board[1]
                    and other._board == radio._board
                ):
                    radio.device, radio = None, other
                    break
        radio._take(given, settings, label)
        if settings.model and radio.family and radio.family.model != settings.model:
            raise UnsupportedError(
                f'{label}: model = "{settings.model}", but the radio is a {radio._board[0]}, whose gains and levels '
                f"differ. Start from `testbed init DIR --rig usrp --radio {radio.family.model}`"
            )
        if not radio._users:
            context.shared[f"usrp {format_address(given)}"] = radio
        radio._users.append(user)
        return radio

    def _take(self, given: Arguments, settings: RadioSettings, label: str) -> None:
        for key, value in given.items():
            if not _same_value(self._given.get(key, value), value):
                raise UnsupportedError(
                    f"{label}: source and receiver are one radio but their addresses differ in {key} "
                    f"({self._given[key]} and {value}). Give it once, or the same in both"
                )
        self._given = given | self._given
        self._clock_hz = self._clock_hz or settings.master_clock_hz
        self._open_if_changed(label)
        self._open_if_changed(label)  # its family is known now

    def _wanted(self) -> Arguments:
        defaults = {}
        if self.family is B2XX:
            defaults = dict.fromkeys(("num_send_frames", "num_recv_frames"), str(B2XX_FRAMES))
        elif self.family and self._clock_hz:
            defaults = {"master_clock_rate": f"{self._clock_hz:.10g}"}
        return self._given | {key: value for key, value in defaults.items() if key not in self._given}

    def _open_if_changed(self, label: str) -> None:
        wanted = self._wanted()
        news = [key for key in wanted if key not in SELECTORS and wanted[key] != self.arguments.get(key)]
        if self.device is not None and not news:
            return
        if any(user.streamer is not None for user in self._users):
            raise UnsupportedError(
                f"{label}: the radio is in use, too late for {', '.join(news)}. "
                f'Give both tables address = "{format_address(wanted)}"'
            )
        self.device, self._clocking = None, {}  # UHD would hand back a radio that is still open
        with uhd_errors(label, "open the radio"):
            self.device, self.arguments = self.uhd.usrp.MultiUSRP(format_address(wanted)), wanted
            side = "rx" if self.device.get_rx_num_channels() else "tx"
            info = getattr(self.device, f"get_usrp_{side}_info")(0)
            self._board = (info.get("mboard_id", "USRP"), info.get("mboard_serial", ""))
            self.family = family_of_board(self._board[0])
            for user in self._users:
                user.set_up()

    def release(self, user: User) -> None:
        """Called after the user's streamer has gone: one that outlives its device can segfault."""
        self._users.remove(user)
        if not self._users:
            for key in [key for key, each in self._shared.items() if each is self]:
                del self._shared[key]
            self.device = None

    @property
    def clock_is_fixed(self) -> bool:
        """Left to itself, a B2xx moves its master clock to suit the rates."""
        return self.family is not B2XX or bool(self._clock_hz) or "master_clock_rate" in self.arguments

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
                f"model has; some take it only in the address, as master_clock_rate={rate_hz:.10g}"
            )

    def time_in(self, delay_s: float) -> Any:
        """A start time on a whole millisecond, which suits radios that take several samples a clock."""
        now = self.device.get_time_now(0)
        whole, milliseconds = divmod(math.ceil((now.get_frac_secs() + delay_s) * 1000), 1000)
        return self.uhd.types.TimeSpec(now.get_full_secs() + whole, milliseconds / 1000)
