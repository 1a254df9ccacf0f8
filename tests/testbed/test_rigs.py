"""Each hardware rig's starting plan through its real drivers, against the simulated bench."""

import json
import sys

import h5py
import numpy as np
import pytest

import testbed
from tests.testbed.helpers import run_in, run_words, setup_in

SCHEMES = "sweep.schemes=ofdm,clipping,da-frfdm,dft-s-ofdm,ofdm-cfr"  # six waveforms, since the last is tuned
LEVELS = "sweep.input_dbm=[-4,-1,2,5]"  # every third of the starting plans', from end to end
PLAN = (SCHEMES, LEVELS, "payload.blocks=40")


def disagreements_db(points, reference):
    """EVM and ACLR at equal output power, wherever they are 15 dB clear of the rig's floor."""
    found = []
    for point in points:
        own = [other for other in reference if other.waveform == point.waveform]
        for metric, clear_db in (
            ("evm_db", point.evm_db - point.floor_evm_db),
            ("aclr_db", point.floor_aclr_db - point.aclr_db),
        ):
            if clear_db >= 15:
                expected = np.interp(
                    point.output_dbm, [p.output_dbm for p in own], [getattr(p, metric) for p in own]
                )
                found.append(abs(getattr(point, metric) - expected))
    return found


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("sim"), *PLAN).analyze()


@pytest.mark.parametrize("rig", ["usrp", "vsg-scope", "vsg-analyser"])
def test_a_mocked_rig_agrees_with_the_simulated_one(rig, reference, tmp_path):
    assert setup_in(tmp_path, rig=rig).plan.sweep.levels_dbm == list(range(-4, 6))
    testbed.check_bench(setup_in(tmp_path, "sweep.schemes=ofdm"), mock=True)  # the whole frame fits
    run = run_in(tmp_path, *PLAN)
    found = disagreements_db(run.analyze(), reference)
    assert (run.mode, len(run.analyze())) == ("mocked", 24)
    assert len(found) > 20
    assert max(found) < 0.5
    assert [p.output_dbm for p in run.analyze()] == pytest.approx([p.output_dbm for p in reference], abs=0.05)
    with h5py.File(run.path) as log:
        lines = list(log["points/00001/transcript"].asstr())
        assert len(lines) > 10
        assert max(map(len, lines)) < 1000  # no sample data
        assert json.loads(log["points/00001"].attrs["read_back"])["source"]


VIRTUAL_RADIO = """
[amplifier]
gain_db = 30
max_input_dbm = 20
saturation_dbm = 40
[paths.output]
loss_db = 60
[source]
driver = "usrp"
address = "{address}"
master_clock_hz = 40e6
gain_db = 60
full_scale_dbm = 24
retries = 8
[receiver]
driver = "usrp"
address = "{address}"
full_scale_dbm = 24
damage_dbm = 0
retries = 8
""".format(address="type=soapy,driver=vloop,serial=A,fifo=1000000,sat=0.19953,noise=3e-5")


@pytest.mark.pyuhd
def test_a_whole_plan_through_real_pyuhd(run_isolated, reference, tmp_path):
    bench, _ = testbed.write_rig(tmp_path, "usrp")
    bench.write_text(VIRTUAL_RADIO)  # its limiter is the same Rapp amplifier
    # The radio runs in real time. The same samples at a quarter of the rate leave room for a busy host.
    slow = ("waveform.symbol_duration_s=512 us", "capture.settle_s=0")
    done = run_isolated(
        [sys.executable, "-m", "testbed", *run_words(tmp_path, *PLAN, *slow)],
        timeout_s=400,
    )
    assert done.returncode == 0, done.stderr
    # The virtual radio has no phase noise or images, so here the simulated bench's floor of −65 dB counts too.
    points = [point for point in testbed.open_log(tmp_path / "run.h5").analyze() if point.evm_db > -50]
    found = disagreements_db(points, reference)
    assert len(found) > 20
    assert max(found) < 0.5
