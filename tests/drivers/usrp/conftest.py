import pytest

from drivers.simulation.truth import Simulation
from drivers.simulation.world import World
from drivers.usrp.receiver import UsrpReceiver
from drivers.usrp.source import UsrpSource
from drivers.usrp.stand_in import StandIn
from tests.drivers.usrp.rig import Rig

# Clocks and oscillators that agree, so that a capture is the waveform itself.
IN_STEP = Simulation(
    random_start=False, delay_s=0, frequency_offset_hz=0, clock_offset_ppm=0, phase_noise_dbc_per_hz=-200
)


@pytest.fixture
def open_rig():
    """Opens stand-in radios on a world with 30 dB of gain and 40 dB of loss. Any misuse of UHD fails."""
    rigs = []

    def build(source=None, receiver=None, truth=IN_STEP):
        common = {"driver": "usrp", "address": "type=stand-in,serial=A"}
        sending = UsrpSource.Settings(**common | {"gain_db": 70, "full_scale_dbm": 10} | (source or {}))
        receiving = UsrpReceiver.Settings(
            **common | {"damage_dbm": 0, "full_scale_dbm": 5} | (receiver or {})
        )
        world = World(truth)
        uhd = StandIn(world, sending, receiving)
        rig = Rig(sending, receiving, uhd)
        rig.world, rig.uhd = world, uhd
        rigs.append(rig)
        return rig

    yield build
    for rig in rigs:
        rig.close()
        assert not rig.world.rf_on
        assert not rig.uhd.violations


@pytest.fixture
def prepared(open_rig):
    """Loaded and tuned at 5 MS/s, so that -30 dBm will reach the receiver. RF is off."""
    return lambda **options: open_rig(**options).prepare(5e6, -20, -18)
