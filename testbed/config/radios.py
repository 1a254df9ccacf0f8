"""What differs between the starting files of the USRP families."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class StartingRadio:
    """Each gain is one at which the family's published maximum stays under a full scale of 6 dBm."""

    model: str
    title: str
    address: str  # an example
    gain_db: float
    damage_dbm: float = -15
    receiver_full_scale_dbm: float = 0
    lo_offsets: bool = True  # a superheterodyne radio has no LO on the carrier
    master_clock: str | None = None
    symbol_us: int = 128  # 640 samples, at a rate that goes into the master clock an even number of times


RADIOS = {
    radio.model: radio
    for radio in (
        StartingRadio(model="b2xx", title="a B2xx", address="type=b200,serial=31ABCDE", gain_db=70),
        StartingRadio(
            model="x3x0", title="an X3x0 with a UBX board", address="type=x300,addr=192.168.40.2", gain_db=15
        ),
        StartingRadio(
            model="n3xx",
            title="an N300 or N310",
            address="type=n3xx,addr=192.168.20.2",
            gain_db=48,
            master_clock="122.88 MHz",
            symbol_us=125,
        ),
        StartingRadio(
            model="x410",
            title="an X410",
            address="type=x4xx,addr=192.168.10.2",
            gain_db=42,
            damage_dbm=0,
            receiver_full_scale_dbm=12,
            lo_offsets=False,
            master_clock="245.76 MHz",
            symbol_us=125,
        ),
    )
}


def starting_radio(rig: str, radio: str | None) -> StartingRadio:
    if radio is not None and radio not in RADIOS:
        raise ValueError(f"unknown radio {radio!r}; choose from {', '.join(RADIOS)}")
    if radio is not None and rig != "usrp":
        raise ValueError(f"the {rig} rig has no radio; --radio goes with --rig usrp")
    return RADIOS[radio or "b2xx"]
