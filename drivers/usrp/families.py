"""What the driver has to know of a family of radios, and cannot ask the radio."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Model = Literal["b2xx", "x3x0", "n3xx", "x410"]
Arguments = dict[str, str]

FRAME_SAMPLES = 2040  # in one of a B2xx's USB frames
B2XX_FRAMES = 256  # UHD's 16 last 6.5 ms at 5 MS/s, and a call that holds the GIL can take longer
_MOST_RATIO = 512


@dataclass(frozen=True)
class Family:
    model: Model
    type: str  # in UHD's device args
    board_ids: tuple[str, ...]  # parts of the name that its motherboard reports, in lower case
    clocks_hz: tuple[float, ...] = ()  # chosen when it is opened; none for a radio that follows the rate
    receiver_full_scale_dbm: float | None = None  # at 0 dB gain, where it is known


B2XX = Family("b2xx", "b200", ("b200", "b205", "b206", "b210"))
FAMILIES = {
    family.model: family
    for family in (
        B2XX,
        Family("x3x0", "x300", ("x300", "x310"), (200e6, 184.32e6)),
        Family("n3xx", "n3xx", ("n3xx", "n300", "n310", "n320", "n321"), (125e6, 122.88e6, 153.6e6)),
        Family("x410", "x4xx", ("x410",), (245.76e6, 250e6), 12.0),
    )
}


def parse_address(address: str) -> Arguments:
    pairs = (argument.partition("=") for argument in address.split(","))
    return {key.strip(): value.strip() for key, _, value in pairs if key.strip()}


def format_address(arguments: Mapping[str, str]) -> str:
    return ",".join(f"{key}={value}" if value else key for key, value in arguments.items())


def family_of_type(arguments: Arguments) -> Family | None:
    return next((family for family in FAMILIES.values() if family.type == arguments.get("type")), None)


def family_of_board(board_id: str) -> Family | None:
    name = board_id.lower()
    return next((family for family in FAMILIES.values() if any(map(name.count, family.board_ids))), None)


def is_flat(ratio: int) -> bool:
    """An odd ratio of master clock to rate bypasses the half-band filters, and leaves the CIC's droop."""
    return ratio == 1 or ratio % (4 if ratio > 256 else 2) == 0


def flat_rate_hz(clock_hz: float, rate_hz: float) -> float:
    """The lowest rate, from this one up, that a master clock gives without droop; or else the clock itself."""
    ratio = min(max(math.floor(clock_hz / rate_hz * (1 + 1e-7)), 1), _MOST_RATIO)
    while not is_flat(ratio):
        ratio -= 1
    return clock_hz / ratio
