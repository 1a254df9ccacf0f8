"""The hardware rigs on the oldest and slowest of each family."""

import pytest

import testbed
from tests.testbed.helpers import command, run_in, sets, setup_in
from tests.testbed.test_rigs import disagreements_db

SHORT = ("payload.blocks=10", "sweep.schemes=ofdm")
OLD = "simulation.instruments=old"


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run_in(
        tmp_path_factory.mktemp("sim"), *SHORT, "sweep.input_dbm={start=-1,stop=5,step=1}"
    ).analyze()


@pytest.mark.parametrize(
    ("rig", "changes"),
    [
        ("usrp", ()),
        ("vsg-scope", ()),
        ("vsg-analyser", ()),
        ("vsg-analyser", ("receiver.driver=keysight-xseries",)),
    ],
)
def test_an_old_rig_calibrates_and_agrees_with_the_simulated_one(rig, changes, reference, tmp_path):
    plan = (*SHORT, "sweep.input_dbm=[0,2,4]", OLD, *changes)
    testbed.calibrate_bench(setup_in(tmp_path, *plan, rig=rig), mock=True)
    points = run_in(tmp_path, *plan, rig=rig).analyze()
    found = disagreements_db(points, reference)
    assert len(found) >= 3
    assert max(found) < 0.5
    assert [p.output_dbm for p in points] == pytest.approx([p.output_dbm for p in reference[1::2]], abs=0.1)


@pytest.mark.parametrize(("driver", "mhz"), [("rs-fsw", 28), ("keysight-xseries", 25)])
def test_check_finds_an_analysis_bandwidth_that_is_too_narrow(driver, mhz, tmp_path):
    wide = (
        "waveform.oversampling=2",
        "waveform.symbol_duration_s=3.2e-6",
        "payload.blocks=4",
        "sweep.schemes=ofdm",
    )
    bench, plan = testbed.write_rig(tmp_path, "vsg-analyser")
    words = sets(OLD, f"receiver.driver={driver}", *wide)
    assert f"usable band is {mhz} MHz" in command("check", plan, "--bench", bench, "--mock", *words).stderr
