"""Real drivers on emulators, and signals to put through them."""

from contextlib import ExitStack

import numpy as np

from drivers import catalogue
from drivers.context import Context
from drivers.emulators.lab import Lab
from drivers.simulation.truth import Simulation
from drivers.simulation.world import Wiring, World
from drivers.usrp.stand_in import StandIn

CARRIER_HZ, RATE_HZ, PERIOD = 500e6, 20e6, 2048
QUICK_S = 0.4  # the timeout of tests that wait for one

_REQUIRED = {"receiver": {"damage_dbm": 20}, "power_meter": {"damage_dbm": 20}}
_REQUIRED["attenuator"] = {"damage_dbm": 30, "max_db": 95}
_FOR_DRIVER = {
    "korad": {"pause_s": 0.002},
    "adaura": {"pause_s": 0.002},
    "keysight-e36xx": {"channel": 2},
    "usrp": {"address": "type=stand-in"},
}


class Rig(ExitStack):
    """The amplifier gives 30 dB and the output path takes 40, so the receiver gets the level less 10 dB."""

    def __init__(self, **wiring):
        super().__init__()
        self.world = World(Simulation(frequency_offset_hz=0, clock_offset_ppm=0), Wiring(**wiring))
        self.lab = self.enter_context(Lab(self.world))
        self.context = Context(uhd=StandIn(self.world))

    def settings(self, name, driver, **keys):
        """The driver's class, and settings that lead to its emulator."""
        role = "supply" if name in ("gate", "drain") else name
        cls = catalogue.load(catalogue.find(role, driver).driver)
        keys = {"timeout_s": 5} | _REQUIRED.get(role, {}) | _FOR_DRIVER.get(driver, {}) | keys
        if driver == "usrp" and role == "source":
            keys = {"full_scale_dbm": 0} | keys
        settings = cls.Settings(driver=driver, **keys)
        if driver not in ("sim", "usrp"):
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


def multitone(count=PERIOD, seed=0):
    """One period with a mean power of 1, a fifth of the rate wide and lopsided, so that a mirror shows."""
    spectrum = np.zeros(count, complex)
    bins = np.r_[-(count // 20) : 0, 2 : 3 * count // 20]
    spectrum[bins] = np.exp(2j * np.pi * np.random.default_rng(seed).random(len(bins)))
    samples = np.fft.ifft(spectrum)
    return samples / np.sqrt(np.mean(np.abs(samples) ** 2))


def dbm(samples):
    return 10 * np.log10(np.mean(np.abs(samples) ** 2))


def crest_db(samples):
    return 20 * np.log10(np.abs(samples).max()) - dbm(samples)


def mismatch_db(captured, rate_hz, period):
    """The share of a capture that is left after the best delayed and scaled copy of the looped period."""
    spectrum = np.fft.fft(period)
    used = np.abs(spectrum) > 1e-6 * np.abs(spectrum).max()
    cycles = np.fft.fftfreq(len(period))[used]
    captured = captured[: round(len(period) * rate_hz / RATE_HZ)]
    tones = np.exp(2j * np.pi * np.outer(np.arange(len(captured)) * (RATE_HZ / rate_hz), cycles))
    cross = (captured @ tones.conj()) * spectrum[used].conj()
    padded = np.zeros(256 * len(period), complex)
    padded[np.rint(cycles * len(period)).astype(int)] = cross
    delay = np.abs(np.fft.ifft(padded)).argmax() / 256
    copy = tones @ (spectrum[used] * np.exp(-2j * np.pi * cycles * delay))
    return dbm(captured - copy * np.vdot(copy, captured) / np.vdot(copy, copy)) - dbm(captured)
