import csv
import io
from xml.etree import ElementTree

import pytest

import testbed
from tests.testbed.helpers import SMALL, command, run_in

PLAN = (*SMALL, "sweep.input_dbm=[-4,4,8]")
NAME = '=cmd|<script>alert("x")</script> & $x$ [bold]'


@pytest.fixture(scope="module")
def baseline(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("baseline"), *PLAN)


def test_other_noise_passes_and_the_difference_is_listed(baseline, tmp_path):
    out = command("compare", baseline.path, run_in(tmp_path, *PLAN, "simulation.seed=2").path).stdout
    assert "6 pass, 0 regression, 0 missing" in out
    assert "bench.simulation.seed: 1 → 2" in out


def test_scatter_is_allowed_for_where_noise_rules(tmp_path):
    noisy = (*SMALL, "simulation.noise_dbm_per_hz=-85", "payload.blocks=100")
    first, second = (
        run_in(tmp_path, *noisy, f"simulation.seed={seed}", name=f"{seed}.h5") for seed in (1, 2)
    )
    tight = {"papr_db": 9, "evm_db": 0.05, "aclr_db": 0.05}
    assert testbed.compare_runs(first, second, testbed.Tolerances(**tight, sigmas=6)).passed
    assert not testbed.compare_runs(first, second, testbed.Tolerances(**tight, sigmas=0)).passed


def test_a_weaker_amplifier_is_a_regression_by_point_and_metric(baseline, tmp_path):
    run = run_in(tmp_path, *PLAN, "simulation.amplifier.saturation_dbm=39.5", f"name={NAME}\x01")
    out = command("compare", baseline.path, run.path, "--junit", tmp_path / "junit.xml", status=1).stdout
    line = next(line for line in out.splitlines() if line.startswith("slm, 64qam, 3500 MHz, 8 dBm"))
    assert all(word in line for word in ("regression", "evm_db", "aclr_lower_db"))
    suite = ElementTree.parse(tmp_path / "junit.xml").find("testsuite")
    assert suite.get("name").startswith(NAME)
    assert int(suite.get("failures")) == len(suite.findall("testcase/failure")) > 0
    loose = [
        word
        for key in ("power_db", "evm_db", "aclr_db", "papr_db", "efficiency_percent", "ber_ratio")
        for word in ("--tolerance", f"{key}=50")
    ]
    command("compare", baseline.path, run.path, *loose)
    assert (
        "ber "
        in command(
            "compare",
            baseline.path,
            run_in(tmp_path, *PLAN, "simulation.amplifier.saturation_dbm=37", name="worse.h5").path,
            *loose[:-2],
            status=1,
        ).stdout
    )


@pytest.mark.parametrize("change", ["sweep.schemes=ofdm", "paths.output.loss_db=20", "analysis.spacing=5"])
def test_missing_is_never_a_pass(change, baseline, tmp_path):
    run = run_in(tmp_path, *PLAN, change)
    assert (
        " 0 missing"
        not in command("compare", baseline.path, run.path, "--junit", tmp_path / "junit.xml", status=1).stdout
    )
    assert ElementTree.parse(tmp_path / "junit.xml").find(".//error").get("type") == "missing"


def test_a_formula_in_a_name_stays_text(tmp_path):
    run = run_in(tmp_path, *SMALL, f"name={NAME}")
    rows = list(csv.DictReader(io.StringIO(command("analyze", run.path, "--csv").stdout)))
    assert (len(rows), rows[0]["name"], float(rows[0]["evm_db"])) == (6, f"'{NAME}", run.analyze()[0].evm_db)
    assert NAME in command("analyze", run.path).stdout
