"""Real drivers on emulators, and signals to put through them."""

from contextlib import ExitStack

from drivers import catalogue
from drivers.context import Context
from drivers.contract.signals import CARRIER_HZ, RATE_HZ, multitone
from drivers.emulators.lab import Lab
from drivers.simulation.truth import Simulation
from drivers.simulation.world import Wiring, World
from drivers.soapy import stand_in as soapy
from drivers.usrp.stand_in import StandIn

QUICK_S = 0.4  # the timeout of tests that wait for one

_REQUIRED = {"receiver": {"damage_dbm": 20}, "power_meter": {"damage_dbm": 20}}
_REQUIRED["attenuator"] = {"damage_dbm": 30, "max_db": 95}
_FOR_DRIVER = {
    "korad": {"pause_s": 0.002},
    "adaura": {"pause_s": 0.002},
    "keysight-e36xx": {"channel": 2},
    "usrp": {"address": "type=stand-in"},
    "soapy": {"address": "driver=stand-in"},
}
# For the ``scpi`` driver, by role. These are also the commands of the emulated DP832 and NRP.
DESCRIBED = {
    "supply": {
        "identity": "DP832",
        "max_v": 30,
        "max_a": 3,
        "set_voltage": ":SOUR{channel}:VOLT {value}",
        "get_voltage": ":SOUR{channel}:VOLT?",
        "set_current_limit": ":SOUR{channel}:CURR {value}",
        "get_current_limit": ":SOUR{channel}:CURR?",
        "output_on": ":OUTP CH{channel},ON",
        "output_off": ":OUTP CH{channel},OFF",
        "get_output": ":OUTP? CH{channel}",
        "measure_voltage": ":MEAS:VOLT? CH{channel}",
        "measure_current": ":MEAS:CURR? CH{channel}",
        "get_error": "SYST:ERR?",
    },
    "attenuator": {
        "identity": "",
        "step_db": 0.25,
        "set_attenuation": "ATT {value}",
        "get_attenuation": "ATT?",
    },
    "power_meter": {
        "identity": "NRP",
        "setup": ["*RST", "UNIT:POW W"],
        "set_frequency": "SENS:FREQ {value}",
        "get_frequency": "SENS:FREQ?",
        "read_power": "INIT;:FETC?",
        "unit": "W",
        "zero": "CAL:ZERO:AUTO ONCE",
        "get_error": "SYST:ERR?",
    },
}


class Rig(ExitStack):
    """The amplifier gives 30 dB and the output path takes 40, so the receiver gets the level less 10 dB."""

    def __init__(self, instruments=None, **wiring):
        super().__init__()
        self.world = World(
            Simulation(frequency_offset_hz=0, clock_offset_ppm=0, instruments=instruments), Wiring(**wiring)
        )
        self.world.clock.virtual = instruments is not None
        self.lab = self.enter_context(Lab(self.world))
        self.context = Context(uhd=StandIn(self.world))
        self.context.soapy = soapy.StandIn(self.world)

    def settings(self, name, driver, **keys):
        """The driver's class, and settings that lead to its emulator."""
        role = "supply" if name in ("gate", "drain") else name
        cls = catalogue.load(catalogue.find(role, driver).driver)
        keys = {"timeout_s": 5} | _REQUIRED.get(role, {}) | _FOR_DRIVER.get(driver, {}) | keys
        if driver == "scpi":
            keys = DESCRIBED[role] | keys
        if driver == "usrp" and role == "source":
            keys = {"full_scale_dbm": 0} | keys
        settings = cls.Settings(driver=driver, **keys)
        if driver not in ("sim", "usrp", "soapy"):
            settings = self.lab.attach(name, role, settings)
        if driver == "korad" and settings.pause_s < 0.01:
            self.lab.emulators[name].gap_s = 0
        return cls, settings

    def open(self, name, driver, **keys):
        cls, settings = self.settings(name, driver, **keys)
        instrument = cls(settings, self.world if driver == "sim" else self.context, name)
        self.callback(instrument.close)
        return instrument

    def play(self, level_dbm, samples=None, carrier_hz=CARRIER_HZ):
        self.world.play(
            (multitone() if samples is None else samples) * 10 ** (level_dbm / 20), RATE_HZ, carrier_hz
        )

    def sent(self, since=0):
        return [text for _, text in self.lab.commands[since:]]

    def fail_next(self, kind, skip=0, lasting=False):
        self.lab.fail(self.lab.exchanges + skip, kind, lasting)
