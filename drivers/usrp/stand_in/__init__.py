"""A strict stand-in for the ``uhd`` module, whose radios act on the simulated bench."""

from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any, get_args

from drivers.context import Context
from drivers.simulation.world import World
from drivers.usrp.families import B2XX, Model, family_of_type, format_address, parse_address
from drivers.usrp.radio import SELECTORS, RadioSettings, same_radio
from drivers.usrp.receiver import UsrpReceiverSettings
from drivers.usrp.source import UsrpSourceSettings
from drivers.usrp.stand_in import values
from drivers.usrp.stand_in.device import MultiUSRP
from drivers.usrp.stand_in.hardware import Bench, Fault, Hardware
from drivers.usrp.stand_in.variants import VARIANTS

__all__ = ["Fault", "StandIn", "attach"]

_LO_LEAKAGE_DBFS = -65.0


class StandIn:
    """Goes in ``Context.uhd``. Each ``type=stand-in,serial=...`` address is a radio: a B210, or one of the
    family that ``product=`` names.

    The radios' true scales are the ones that the settings declare. Without settings, full scale at 0 dB gain
    is 0 dBm on both sides. An X410's receiver has its own.
    """

    __version__ = "stand-in"
    types = values

    def __init__(
        self,
        world: World,
        source: UsrpSourceSettings | None = None,
        receiver: UsrpReceiverSettings | None = None,
        lo_leakage_dbfs: float | None = None,
    ) -> None:
        tx_dbm = source.full_scale_dbm - source.gain_db if source else 0.0
        self._bench = Bench(world, tx_dbm, receiver.full_scale_dbm if receiver else 0.0, lo_leakage_dbfs)
        self._radios: dict[str, Hardware] = {}
        self.usrp = SimpleNamespace(MultiUSRP=self._open, StreamArgs=values.StreamArgs)

    def _open(self, address: str = "") -> MultiUSRP:
        pairs = parse_address(address)
        variant = next((v for model, v in VARIANTS.items() if model == pairs.get("product", "b2xx")), None)
        if pairs.get("type") != "stand-in" or variant is None:
            raise RuntimeError(f"LookupError: KeyError: No devices found for {address}")
        serial = pairs.get("serial", "A")
        hardware = self._radios.setdefault(serial, Hardware(self._bench, serial, variant))
        if not hardware.handles:  # as in UHD, a radio that is open already takes no new arguments
            hardware.start(pairs)
        return MultiUSRP(hardware)

    @property
    def calibrations(self) -> list[tuple[float, float]]:
        """The transmit gain and the drain voltage each time that a B2xx calibrated its transmitter."""
        return self._bench.calibrations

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


def _model(tables: list[Any]) -> Model:
    """The address tells what the radio is, and ``model`` only what it is meant to be."""
    typed = [family.model for table in tables if (family := family_of_type(parse_address(table.address)))]
    declared: list[Model] = [table.model for table in tables if table.model]
    return [*typed, *declared, B2XX.model][0]


def attach(name: str, instruments: Mapping[str, Any], world: World, context: Context) -> RadioSettings:
    """For --mock: put a stand-in into the context, and return the settings that lead this instrument to it."""
    ends = {end: instruments[end] for end in ("source", "receiver") if instruments[end].driver == "usrp"}
    if context.uhd is None:
        dbfs = world.truth.lo_leakage_dbfs
        context.uhd = StandIn(world, **ends, lo_leakage_dbfs=_LO_LEAKAGE_DBFS if dbfs is None else dbfs)
    own = parse_address(ends[name].address)
    other = next((parse_address(ends[end].address) for end in ends if end != name), own)
    models = {table.model for table in ends.values()} - {None}
    apart = same_radio(own, other) is False or (len(models) > 1 and not (own and other))
    place = {
        "type": "stand-in",
        "serial": "B" if apart and name == "receiver" else "A",
        "product": _model([ends[name]] if apart else list(ends.values())),
    }
    rest = {key: value for key, value in own.items() if key not in (*SELECTORS, "product")}
    settings: RadioSettings = ends[name]
    return settings.model_copy(update={"address": format_address(place | rest)})
