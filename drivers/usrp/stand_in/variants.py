"""The radios that the stand-in can be."""

from dataclasses import dataclass

from drivers.usrp.families import FAMILIES, Family
from drivers.usrp.stand_in.values import MetaRange


@dataclass(frozen=True)
class Variant:
    family: Family
    board_id: str
    lo: MetaRange
    tx_gains: MetaRange
    rx_gains: MetaRange
    bandwidths: MetaRange
    antennas: tuple[str, str] = ("TX/RX", "RX2")
    switches_corrections: bool = True


def _only(hz: float) -> MetaRange:
    return MetaRange(hz, hz)


VARIANTS = {
    variant.family.model: variant
    for variant in (
        Variant(
            FAMILIES["b2xx"],
            "B210 stand-in",
            MetaRange(50e6, 6e9, 2.5),
            MetaRange(0, 89.75, 0.25),
            MetaRange(0, 76, 1),
            MetaRange(200e3, 56e6),
        ),
        Variant(
            FAMILIES["x3x0"],
            "X310 stand-in",
            MetaRange(10e6, 6e9, 2.5),
            MetaRange(0, 31.5, 0.5),
            MetaRange(0, 31.5, 0.5),
            _only(160e6),
        ),
        Variant(
            FAMILIES["n3xx"],
            "N310 stand-in",
            MetaRange(10e6, 6e9, 2.5),
            MetaRange(0, 65, 0.5),
            MetaRange(0, 75, 0.5),
            _only(100e6),
            switches_corrections=False,
        ),
        Variant(
            FAMILIES["x410"],
            "X410 stand-in",
            MetaRange(1e6, 8e9, 2.5),
            MetaRange(0, 60, 1),
            MetaRange(0, 60, 1),
            _only(400e6),
            ("TX/RX0", "RX1"),
            switches_corrections=False,
        ),
    )
}
