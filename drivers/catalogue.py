"""Which driver fills which role, and which emulator stands in for it. One line a driver, imported on use."""

from dataclasses import dataclass
from difflib import get_close_matches
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Entry:
    driver: str  # "module:Class" under drivers; the class has a ``Settings`` model
    emulator: str | None = None  # None for the simulated instruments, which need none


CATALOGUE: dict[str, dict[str, Entry]] = {
    "source": {
        "sim": Entry("simulation.instruments:SimSource"),
        "usrp": Entry("usrp.source:UsrpSource", "usrp.stand_in:StandIn"),
        "rs-smw": Entry("instruments.rs_smw:RsSmw", "emulators.generators:Smw"),
        "keysight-mxg": Entry("instruments.keysight_mxg:KeysightMxg", "emulators.generators:Mxg"),
    },
    "receiver": {
        "sim": Entry("simulation.instruments:SimReceiver"),
        "usrp": Entry("usrp.receiver:UsrpReceiver", "usrp.stand_in:StandIn"),
        "soapy": Entry("soapy.receiver:SoapyReceiver", "soapy.stand_in:StandIn"),
        "keysight-infiniium": Entry(
            "instruments.keysight_infiniium:KeysightInfiniium", "emulators.scopes:Infiniium"
        ),
        "keysight-infiniivision": Entry(
            "instruments.keysight_infiniivision:KeysightInfiniiVision", "emulators.scopes:InfiniiVision"
        ),
        "tektronix-mso": Entry("instruments.tektronix_mso:TektronixMso", "emulators.scopes:Mso"),
        "keysight-xseries": Entry(
            "instruments.keysight_xseries:KeysightXSeries", "emulators.analysers:XSeries"
        ),
        "rs-fsw": Entry("instruments.rs_fsw:RsFsw", "emulators.analysers:Fsw"),
    },
    "supply": {
        "sim": Entry("simulation.instruments:SimSupply"),
        "keysight-e36xx": Entry("instruments.keysight_e36xx:KeysightE36xx", "emulators.supplies:E36xx"),
        "rigol-dp800": Entry("instruments.rigol_dp800:RigolDp800", "emulators.supplies:Dp800"),
        "korad": Entry("instruments.korad:Korad", "emulators.serial_devices:Ka3005p"),
        "scpi": Entry("instruments.scpi_supply:DescribedSupply", "emulators.described:AnySupply"),
    },
    "attenuator": {
        "sim": Entry("simulation.instruments:SimAttenuator"),
        "adaura": Entry("instruments.adaura:Adaura", "emulators.serial_devices:StepAttenuator"),
        "scpi": Entry("instruments.scpi_attenuator:DescribedAttenuator", "emulators.described:AnyAttenuator"),
    },
    "power_meter": {
        "sim": Entry("simulation.instruments:SimPowerMeter"),
        "rs-nrp": Entry("instruments.rs_nrp:RsNrp", "emulators.sensors:Nrp"),
        "keysight-u2000": Entry("instruments.keysight_u2000:KeysightU2000", "emulators.sensors:U2000"),
        "scpi": Entry("instruments.scpi_meter:DescribedMeter", "emulators.described:AnyMeter"),
    },
}


def find(role: str, driver: str) -> Entry:
    known = CATALOGUE[role]
    if driver not in known:
        near = "".join(f" Did you mean {name!r}?" for name in get_close_matches(driver, known, 1))
        raise ValueError(f"no {role} driver is called {driver!r}.{near} There are: {', '.join(known)}")
    return known[driver]


def load(reference: str) -> Any:
    module, name = reference.split(":")
    return getattr(import_module(f"drivers.{module}"), name)
