"""Starting plans in the shape of Wi-Fi and NR. ``docs/standards.md`` gives the sources, and what differs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace


@dataclass(frozen=True, kw_only=True)
class Standard:
    """Its name is also its mask's. Lengths are samples before oversampling; tones count from the carrier."""

    name: str
    title: str
    carrier: str
    channel_hz: float
    points: int
    spacing_hz: float
    tones: tuple[int, int]  # the lowest and the highest
    empty_tones: tuple[int, ...] = ()
    cp: int
    overlap: int
    blocks: int  # enough for a steady mask margin, in a record that a generator holds
    evm_db: Mapping[str, float]
    aclr_db: float | None = None
    aclr_bandwidth_hz: float

    @property
    def guard(self) -> int:
        return min(self.points // 2 + self.tones[0], self.points // 2 - 1 - self.tones[1])

    @property
    def nulls(self) -> list[int]:
        """As subcarrier numbers. Tones that are symmetric about the carrier leave one more empty at the bottom."""
        middle = self.points // 2
        return [*range(self.guard, middle + self.tones[0]), *(middle + tone for tone in self.empty_tones)]


def _from_percent(limits: dict[str, float]) -> dict[str, float]:
    return {name: round(20 * math.log10(percent / 100), 2) for name, percent in limits.items()}


# Wi-Fi's EVM limit also depends on the code rate. These are each modulation's strictest.
_WLAN_AG = Standard(
    name="wlan-ag",
    title="802.11a/g",
    carrier="2.437 GHz",
    channel_hz=20e6,
    points=64,
    spacing_hz=312.5e3,
    tones=(-26, 26),
    empty_tones=(0,),
    cp=16,
    overlap=2,
    blocks=800,
    evm_db={"qpsk": -13, "16qam": -19, "64qam": -25},
    aclr_bandwidth_hz=53 * 312.5e3,
)
_WLAN_AX_20 = replace(
    _WLAN_AG,
    name="wlan-ax-20",
    title="802.11ax at 20 MHz",
    points=256,
    spacing_hz=78.125e3,
    tones=(-122, 122),
    empty_tones=(-1, 0, 1),
    blocks=240,
    evm_db={"qpsk": -13, "16qam": -19, "64qam": -27, "256qam": -32, "1024qam": -35},
    aclr_bandwidth_hz=245 * 78.125e3,
)
_WLAN_AX_80 = replace(
    _WLAN_AX_20,
    name="wlan-ax-80",
    title="802.11ax at 80 MHz",
    carrier="5.21 GHz",
    channel_hz=80e6,
    points=1024,
    tones=(-500, 500),
    empty_tones=(-2, -1, 0, 1, 2),
    cp=64,
    overlap=8,
    blocks=120,
    aclr_bandwidth_hz=1001 * 78.125e3,
)
_NR_20 = Standard(
    name="nr-20",
    title="NR uplink at 20 MHz",
    carrier="3.5 GHz",
    channel_hz=20e6,
    points=1024,
    spacing_hz=30e3,
    tones=(-306, 305),  # 51 resource blocks
    cp=72,
    overlap=18,
    blocks=56,
    evm_db=_from_percent({"pi/2-bpsk": 30, "qpsk": 17.5, "16qam": 12.5, "64qam": 8, "256qam": 3.5}),
    aclr_db=30,
    aclr_bandwidth_hz=19.095e6,
)
_NR_100 = replace(
    _NR_20,
    name="nr-100",
    title="NR uplink at 100 MHz",
    channel_hz=100e6,
    points=4096,
    tones=(-1638, 1637),  # 273 resource blocks
    cp=288,
    overlap=72,
    blocks=42,
    aclr_bandwidth_hz=98.31e6,
)
STANDARDS = {each.name: each for each in (_WLAN_AG, _WLAN_AX_20, _WLAN_AX_80, _NR_20, _NR_100)}
