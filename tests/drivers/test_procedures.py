"""Each driver's whole conversation: word for word, and with its exchanges failing."""

import math
import os
from pathlib import Path

import numpy as np
import pytest

from drivers.catalogue import CATALOGUE
from drivers.contract.signals import CARRIER_HZ, RATE_HZ
from drivers.roles import InstrumentError
from tests.drivers.rigs import QUICK_S, Rig

TRANSCRIPTS = Path(__file__).with_name("transcripts")
EVERY = bool(os.environ.get("FRFDM_EVERY_FAULT"))  # else a sample, since each costs a timeout
SQUARE = np.tile([1, 1j, -1, -0.5j], 128)


def source(rig, source):
    source.check(CARRIER_HZ, RATE_HZ, 512, -19)
    source.load(SQUARE, RATE_HZ, CARRIER_HZ)
    source.set_level(-20)
    source.rf_on()
    output_dbm = rig.world.output_dbm()
    source.rf_off()
    return output_dbm, rig.world.rf_on


def receiver(rig, receiver):
    receiver.check(CARRIER_HZ, RATE_HZ, 1e-5)
    receiver.tune(CARRIER_HZ, RATE_HZ)
    receiver.set_range(-15)
    rig.play(-10, np.exp(2j * np.pi * np.arange(64) / 16))
    samples = receiver.capture(1e-5).samples
    return 20 * np.log10(np.abs(samples).mean()), np.angle(np.vdot(samples[:-1], samples[1:]))


def supply(rig, drain):
    drain.check(12, 0.5)
    drain.set_current_limit(0.5)
    drain.set_voltage(12)
    drain.set_output(True)
    found = drain.measure_voltage_v(), drain.measure_current_a(), drain.is_limiting()
    drain.set_output(False)
    return *found, rig.world.drain_v


def attenuator(rig, attenuator):
    return attenuator.set_attenuation(10.1), rig.world.attenuation_db


def power_meter(rig, meter):
    rig.world.stop()
    meter.zero()
    rig.play(-10)
    return (meter.read_dbm(CARRIER_HZ),)


EXPECTED = {
    source: (10, False),
    receiver: (-20, math.pi / 8),
    supply: (12, 0.1, False, 0),
    attenuator: (10.25, 10.25),
    power_meter: (-20,),
}
CASES = [
    pytest.param(procedure, driver, {}, id=driver)
    for procedure in EXPECTED
    for driver in CATALOGUE[procedure.__name__]
    if driver not in ("sim", "usrp", "soapy")
] + [pytest.param(supply, "keysight-e36xx", {"model": "E3631A"}, id="E3631A")]


def file_of(procedure, driver, keys):
    stem = f"scpi-{procedure.__name__}" if driver == "scpi" else keys.get("model", driver)
    return TRANSCRIPTS / f"{stem}.txt"


def name_of(procedure):
    return "drain" if procedure is supply else procedure.__name__


@pytest.mark.parametrize(("procedure", "driver", "keys"), CASES)
def test_exact_commands(rig, procedure, driver, keys):
    """After a change that was checked against the manual, FRFDM_RECORD=1 writes the files anew."""
    instrument = rig.open(name_of(procedure), driver, **keys)
    assert procedure(rig, instrument) == pytest.approx(EXPECTED[procedure], abs=0.05)
    instrument.close()
    file = file_of(procedure, driver, keys)
    if os.environ.get("FRFDM_RECORD") == "1":
        file.write_text("".join(f"{text}\n" for text in rig.sent()), encoding="utf-8")
    assert rig.sent() == file.read_text(encoding="utf-8").splitlines()


@pytest.mark.parametrize("kind", ["timeout", "error", "drop"])
@pytest.mark.parametrize(("procedure", "driver", "keys"), CASES)
def test_a_fault_is_an_error_or_harmless_and_the_driver_recovers(procedure, driver, keys, kind):
    count = len(file_of(procedure, driver, keys).read_text(encoding="utf-8").splitlines())
    sample = {"timeout": count - 2, "error": 2 * count // 3, "drop": count // 2}[kind]
    for at in range(count) if EVERY else [sample]:
        with Rig() as rig:
            cls, settings = rig.settings(name_of(procedure), driver, timeout_s=QUICK_S, **keys)
            rig.lab.fail(at, kind)
            instrument, failures, results = None, [], []
            while not results:
                assert len(failures) <= 1, (at, failures)
                try:
                    instrument = instrument or cls(settings, rig.context, name_of(procedure))
                    results.append(procedure(rig, instrument))
                except InstrumentError as error:
                    failures.append(str(error))
            instrument.close()
            assert rig.lab.exchanges > at
            assert results[0] == pytest.approx(EXPECTED[procedure], abs=0.05), at
            assert all(text.startswith(f"{name_of(procedure)} at {settings.address}: ") for text in failures)
