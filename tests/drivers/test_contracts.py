"""Every driver passes the checks that users' drivers get, and keeps a few more promises of our own."""

import pytest

from drivers import catalogue
from drivers.catalogue import CATALOGUE
from drivers.contract.bench import Trial
from drivers.contract.checks import CHECKS
from drivers.contract.signals import CARRIER_HZ, PERIOD, RATE_HZ, multitone
from drivers.roles import InstrumentError, UnsupportedError

DRIVERS = [(role, driver, {}) for role in CATALOGUE for driver in CATALOGUE[role]]
DRIVERS.append(("supply", "keysight-e36xx", {"model": "E3631A"}))


class OwnTrial(Trial):
    """On the tests' rig, which also serves the simulated instruments and the radio."""

    def __init__(self, rig, role, driver, keys):
        super().__init__(catalogue.load(CATALOGUE[role][driver].driver), role, keys, None)
        self.world, self.context = rig.world, rig.context
        self._open = lambda name, more: rig.open(
            name, driver, **{k: v for k, v in more.items() if k != "driver"}
        )


@pytest.mark.parametrize(
    ("role", "driver", "keys", "check"),
    [
        pytest.param(role, driver, keys, check, id=f"{role}-{keys.get('model', driver)}-{check.__name__}")
        for role, driver, keys in DRIVERS
        for check, _ in CHECKS[role]
    ],
)
def test_the_contract(role, driver, keys, check, rig):
    with OwnTrial(rig, role, driver, keys) as trial:
        check(trial)


@pytest.mark.parametrize("driver", CATALOGUE["source"])
def test_a_source_reads_back_its_carrier_and_its_errors_name_it(driver, rig):
    source = rig.open("source", driver)
    with pytest.raises(InstrumentError, match="source"):
        source.rf_on()
    with pytest.raises(UnsupportedError, match="source"):
        source.check(CARRIER_HZ, RATE_HZ, PERIOD, 45)
    source.load(multitone(), RATE_HZ, CARRIER_HZ)
    assert source.read_back()["frequency_hz"] == pytest.approx(CARRIER_HZ, abs=1)


@pytest.mark.parametrize("driver", CATALOGUE["receiver"])
def test_a_receivers_refusal_names_it(driver, rig):
    with pytest.raises(UnsupportedError, match="receiver"):
        rig.open("receiver", driver).check(CARRIER_HZ, RATE_HZ, 1000)


@pytest.mark.parametrize(
    ("driver", "keys"), [(driver, keys) for role, driver, keys in DRIVERS if role == "supply"]
)
def test_a_supply_reads_back_its_settings_and_its_refusal_names_it(driver, keys, rig):
    drain = rig.open("drain", driver, **keys)
    drain.set_current_limit(0.5)
    drain.set_voltage(5.5)
    drain.set_output(True)
    assert drain.measure_voltage_v() == 5.5
    drain.set_output(False)
    assert drain.read_back() == {"voltage_v": 5.5, "current_limit_a": 0.5, "on": False}
    with pytest.raises(UnsupportedError, match="drain"):
        drain.check(500, 0.1)


@pytest.mark.parametrize("driver", CATALOGUE["attenuator"])
def test_an_attenuator_takes_quarter_decibels(driver, rig):
    attenuator = rig.open("attenuator", driver)
    for asked_db, step_db in ((10.1, 10.25), (0, 0), (95, 95)):
        assert attenuator.set_attenuation(asked_db) == step_db == rig.world.attenuation_db
    with pytest.raises(UnsupportedError, match="attenuator"):
        attenuator.set_attenuation(95.1)
    assert attenuator.read_back() == {"attenuation_db": 95}


@pytest.mark.parametrize("driver", CATALOGUE["power_meter"])
def test_a_power_meter_reads_back_its_carrier(driver, rig):
    meter = rig.open("power_meter", driver)
    meter.read_dbm(CARRIER_HZ)
    assert meter.read_back()["frequency_hz"] == CARRIER_HZ
