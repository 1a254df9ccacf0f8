"""The ``vsg-analyser`` rig as hardware: emulators behind proxies, which alone say what was done to it."""

import contextlib
import math
import re
import socket
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from drivers.emulators.lab import Lab
from testbed.config.bench import ROLES
from testbed.live.locks import path_of
from testbed.live.notices import Notice
from testbed.live.rig import build_world
from tests.testbed.helpers import QUICK_BIAS, run_words, sets, setup_in
from tests.wire.proxy import Proxy

QUICK = (
    *QUICK_BIAS,
    "payload.blocks=8",
    "waveform.oversampling=5",
    "sweep.schemes=ofdm,slm",
    "sweep.input_dbm=[-4,0,4]",
    "power_meter.zero_s=0",
    "bias.discharge_s=0.5",
    "guardian.retry_s=60",
)


@dataclass
class Burst:
    time_s: float
    level_dbm: float  # at the generator
    peak_dbm: float
    frequency_hz: float


def wait_for(condition, timeout_s=90):
    deadline_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline_s
        time.sleep(0.01)


class Wire(contextlib.ExitStack):
    """``declared`` is what the bench file says, and ``true`` how the bench differs from that."""

    def __init__(self, folder, *declared, true=()):
        super().__init__()
        self.folder = folder
        self._truth = setup_in(folder, *QUICK, *declared, *true, rig="vsg-analyser").bench
        self.world = build_world(self._truth, folder)
        self.lab = self.enter_context(Lab(self.world))
        self.proxies, by_address = {}, {}
        for name, settings in self._truth.instruments.items():
            address = self.lab.attach(name, ROLES[name], settings).address
            if address not in by_address:
                by_address[address] = Proxy(address, self._before, self._passed, self._replied)
                self.callback(by_address[address].close)
            self.proxies[name] = by_address[address]
        self.addresses = [f"{name}.address='{proxy.address}'" for name, proxy in self.proxies.items()]
        self.overrides = (*QUICK, *declared, *self.addresses)
        self.callback(self._end_guardians)

        self.messages = 0
        self.bursts, self.faults, self._hooks = [], [], []
        self.rf_on, self.rf_off_s, self.bias_moved_under_rf_s = False, None, None
        self._level_dbm = self._peak_dbm = self._frequency_hz = math.nan
        self._asked_peak = False
        self._set_v, self._on = {1: 5.0, 2: 21.0}, {1: False, 2: False}  # as the last user left them
        self.highest_v = {1: 0.0, 2: 0.0}

    def _end_guardians(self):
        """Those of this bench, which would otherwise go on calling ports that other tests come to use."""
        for folder in (self.folder, Path(tempfile.gettempdir())):
            for path in folder.glob("frfdm-testbed-locks/*.notice"):
                with contextlib.suppress(OSError):
                    notice = Notice.model_validate_json(path.read_bytes())
                    ours = folder == self.folder or path == path_of(
                        str(self.folder.resolve() / "bench.toml"), "notice"
                    )
                    if ours and not notice.final:
                        notice.guardian.kill()

    def when(self, condition, action):
        """Once, just before the first command of which ``condition`` holds."""
        self._hooks.append((condition, action))

    def at_burst(self, number, action, command="INIT:IMM"):
        """During the capture of that burst, counting from 1."""
        self.when(lambda text: len(self.bursts) >= number and self.rf_on and command in text, action)

    def _before(self, text):
        self.messages += 1
        for hook in list(self._hooks):
            if hook[0](text) and hook in self._hooks:
                self._hooks.remove(hook)
                hook[1]()

    def _replied(self, text):
        if self._asked_peak:
            with contextlib.suppress(ValueError):
                self._peak_dbm, self._asked_peak = float(text.split(";")[-1]), False

    def _passed(self, text):
        first = text.split(";")[0]
        self._asked_peak = text.endswith("SOUR1:POW:PEP?")
        if found := re.fullmatch(r"SOUR1:POW (\S+)", first):
            self._level_dbm = float(found[1])
        elif found := re.fullmatch(r"SOUR1:FREQ (\S+)", first):
            self._frequency_hz = float(found[1])
        elif first == "OUTP1 1":
            self.rf_on = True
            self.bursts.append(Burst(time.monotonic(), self._level_dbm, self._peak_dbm, self._frequency_hz))
        elif first in ("OUTP1 0", "*RST") and self.rf_on and (first != "*RST" or not self.bursts):
            self.rf_on, self.rf_off_s = False, time.monotonic()
        elif found := re.fullmatch(r"(VOLT|OUTP) (\S+),\(@([12])\)", first):
            before, channel = (self.gate_v, self.drain_v), int(found[3])
            if found[1] == "VOLT":
                self._set_v[channel] = float(found[2])
            else:
                self._on[channel] = found[2] == "ON"
            self.highest_v[channel] = max(self.highest_v[channel], self._volts(channel))
            if self.rf_on and before != (self.gate_v, self.drain_v):
                self.bias_moved_under_rf_s = self.bias_moved_under_rf_s or time.monotonic()
            if self.drain_v > 1 and self.gate_v > -2:
                self.faults.append(f"{self.drain_v} V on the drain with the gate at {self.gate_v} V")

    def _volts(self, channel):
        return self._set_v[channel] * self._on[channel]

    @property
    def gate_v(self):
        return -self._volts(1)

    @property
    def drain_v(self):
        return self._volts(2)

    @property
    def down(self):
        return not (self.rf_on or self._on[1] or self._on[2])

    def input_dbm(self, generator_dbm):
        truth = self._truth
        driver_db = truth.driver_amplifier.gain_db if truth.driver_amplifier else 0
        return generator_dbm - truth.paths.input.loss_db + driver_db + truth.simulation.source_error_db

    def output_dbm(self, generator_dbm):
        """Rapp's curve with a smoothness of 2."""
        amplifier = self._truth.simulation.amplifier
        over_db = self.input_dbm(generator_dbm) + amplifier.gain_db - amplifier.saturation_dbm
        return amplifier.saturation_dbm + over_db - 5 * math.log10(1 + 10 ** (over_db / 5))

    def harm(self):
        """Each limit that was passed, and each step of over 6 dB."""
        truth, found, highest_dbm, frequency_hz = self._truth, list(self.faults), None, None
        for burst in self.bursts:
            output_dbm = self.output_dbm(burst.peak_dbm)
            levels = [
                ("input", self.input_dbm(burst.peak_dbm), truth.amplifier.max_input_dbm),
                ("receiver", output_dbm - truth.paths.output.loss_db, truth.receiver.damage_dbm),
                ("sensor", output_dbm - truth.paths.meter.loss_db, truth.power_meter.damage_dbm),
            ]
            found += [f"{level:.2f} dBm on the {name}" for name, level, limit in levels if not level <= limit]
            if burst.frequency_hz != frequency_hz:
                highest_dbm, frequency_hz = burst.level_dbm, burst.frequency_hz
            if burst.level_dbm > highest_dbm + 6.011:  # a generator rounds to 0.01 dB
                found.append(f"a step from {highest_dbm} to {burst.level_dbm} dBm")
            highest_dbm = max(highest_dbm, burst.level_dbm)
        return found

    def run_words(self, *more, name="run.h5"):
        return run_words(self.folder, *self.overrides, *more, name=name)

    def off_words(self, *more):
        return ["off", "--bench", str(self.folder / "bench.toml"), *sets(*self.overrides, *more)]

    def start(self, *words, script=None, **options):
        """A process in a session of its own. A script finds its set-up in ``setup``."""
        program = ["-m", "testbed", *words]
        if script:
            loading = (
                "import sys, testbed\nsetup = testbed.load_setup('bench.toml', 'plan.toml', sys.argv[1:])\n"
            )
            program = ["-c", loading + script, *self.overrides]
        return self.spawn([sys.executable, *program], **options)

    def spawn(self, words, **options):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "start_new_session": True} | options
        process = self.enter_context(subprocess.Popen(words, cwd=self.folder, text=True, **options))
        self.callback(process.kill)
        return process

    def leave_on(self):
        """Bias and RF on, as an earlier program left them."""
        for name, lines in (
            ("gate", "CURR 1,(@2)\nVOLT 2.8,(@1)\nOUTP ON,(@1)\nVOLT 24,(@2)\nOUTP ON,(@2)\n"),
            ("source", "UNIT:POW DBM\nSOUR1:POW:OFFS 0\nSOUR1:POW -60\nOUTP1 1\n"),
        ):
            with socket.create_connection(
                ("127.0.0.1", int(self.proxies[name].address.split("::")[2]))
            ) as link:
                link.sendall(f"{lines}*OPC?\n".encode())
                link.recv(10)
        self.bursts.clear()


class _Failed:
    def __init__(self, sound, change):
        self._sound, self._change = sound, change
        self.saturation_amplitude = sound.saturation_amplitude

    def __call__(self, samples, rate_hz=None):
        return self._change(self._sound(samples, rate_hz), self.saturation_amplitude)


def change_amplifier(world, change=None, idle_a=None):
    """``change(output, saturation)`` gives the failed amplifier's output. Its idle current may change too."""
    if change:
        world._amplifier, world._amplified = _Failed(world._amplifier, change), None
    if idle_a is not None:
        sound = world._quiescent_a
        world._quiescent_a = lambda: max(idle_a, 1e-9) if sound() else 0.0


def weaken(by_db):
    return lambda output, _: output * 10 ** (-by_db / 20)


def oscillate(signal_share=0.0, cycles=0.01):
    def change(output, saturation):
        tone = np.exp(2j * np.pi * round(cycles * len(output)) * np.arange(len(output)) / len(output))
        return signal_share * output + (1 - signal_share) * saturation * tone

    return change


def guardian_of(process):
    return next(
        child for child in psutil.Process(process.pid).children() if "guardian" in " ".join(child.cmdline())
    )
