"""A strict stand-in for the ``uhd`` module, whose radios act on the simulated bench."""

from types import SimpleNamespace
from typing import get_args

from drivers.simulation.world import World
from drivers.usrp.receiver import UsrpReceiverSettings
from drivers.usrp.source import UsrpSourceSettings
from drivers.usrp.stand_in import values
from drivers.usrp.stand_in.device import MultiUSRP
from drivers.usrp.stand_in.hardware import Bench, Fault, Hardware

__all__ = ["Fault", "StandIn"]


class StandIn:
    """Goes in ``Context.uhd``. Each ``type=stand-in,serial=...`` address is a radio.

    The radios' true scales are the ones that the settings declare. Without settings, full scale at 0 dB gain
    is 0 dBm on both sides.
    """

    __version__ = "stand-in"
    types = values

    def __init__(
        self,
        world: World,
        source: UsrpSourceSettings | None = None,
        receiver: UsrpReceiverSettings | None = None,
    ) -> None:
        tx_dbm = source.full_scale_dbm - source.gain_db if source else 0.0
        self._bench = Bench(world, tx_dbm, receiver.full_scale_dbm if receiver else 0.0)
        self._radios: dict[str, Hardware] = {}
        self.usrp = SimpleNamespace(MultiUSRP=self._open, StreamArgs=values.StreamArgs)

    def _open(self, address: str = "") -> MultiUSRP:
        pairs = {k.strip(): v.strip() for k, _, v in (pair.partition("=") for pair in address.split(","))}
        if pairs.get("type") != "stand-in":
            raise RuntimeError(f"LookupError: KeyError: No devices found for {address}")
        serial = pairs.get("serial", "A")
        return MultiUSRP(self._radios.setdefault(serial, Hardware(self._bench, serial)))

    @property
    def violations(self) -> list[str]:
        """Each misuse of UHD so far. It was also raised."""
        return self._bench.violations

    @property
    def exchanges(self) -> int:
        """How many calls so far could have met an ``error`` or ``disconnect`` fault."""
        return self._bench.exchanges

    def inject(self, fault: Fault, times: float = 1, after: int = 0) -> None:
        """Let ``after`` chances for this fault pass, then take ``times`` of them (``math.inf`` for all)."""
        if fault not in get_args(Fault):
            raise ValueError(f"no fault is called {fault!r}. There are: {', '.join(get_args(Fault))}")
        with self._bench.lock:
            self._bench.faults[fault] = (after, times)

    def underflow(self) -> None:
        """The radio that is sending reports an underflow now, whichever instrument is capturing."""
        if self._bench.on_air is None:
            raise ValueError("no radio is sending. Turn RF on first")
        self._bench.on_air.events.append(values.TXMetadataEventCode.underflow)
