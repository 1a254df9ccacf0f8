"""What a release promised. Never regenerate a stored file: a new format version gets a folder of its own."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import testbed
from calibration import load_calibration, load_model, load_predistorter
from tests.compatibility.surface import surface
from tests.testbed.helpers import command, json_of, run_words

HERE = Path(__file__).parent
V1 = HERE / "v1"
EXPECTED = json.loads((V1 / "expected.json").read_text("utf-8"))


def assert_holds(found, expected):
    """Every stored key is still there, with its value. Keys may be added."""
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == (
            pytest.approx(expected, rel=1e-3, abs=0.02) if isinstance(expected, float) else expected
        )


def test_nothing_public_is_lost_and_nothing_is_added_unawares():
    recorded, current = set((HERE / "surface.txt").read_text("utf-8").splitlines()), set(surface())
    assert sorted(recorded - current) == [], "this breaks users' programs"
    assert sorted(current - recorded) == [], "if it is meant to be public for good, record it: see surface.py"


def test_a_version_1_log_opens_whole(tmp_path, monkeypatch):
    monkeypatch.chdir(V1)
    assert_holds(json_of("analyze", "run.h5"), EXPECTED["analyze"])
    run = testbed.open_log("run.h5")
    assert all(len(run.samples(index).samples) > len(run.played(index).samples) for index in run.indices)
    command("report", "run.h5", "-o", tmp_path / "report.html")


def test_a_killed_version_1_log_opens_and_resumes_with_the_same_figures(tmp_path):
    shutil.copytree(V1 / "killed", tmp_path, dirs_exist_ok=True)
    for name in ("bench.toml", "plan.toml", "calibration.mock.h5"):
        shutil.copy(V1 / name, tmp_path)
    expected = [{k: v for k, v in point.items() if k != "log"} for point in EXPECTED["analyze"]["points"]]
    assert_holds(json_of("analyze", tmp_path / "killed.h5")["points"], expected[:2])
    command(*run_words(tmp_path, name="killed.h5"), "--mock", "--resume")
    assert_holds(json_of("analyze", tmp_path / "killed.h5")["points"], expected)
    assert testbed.open_log(tmp_path / "killed.h5").probes


def test_a_finished_version_1_log_is_left_as_it_is_by_resume(tmp_path):
    for name in ("bench.toml", "plan.toml", "calibration.mock.h5", "run.h5"):
        shutil.copy(V1 / name, tmp_path)
    command(*run_words(tmp_path), "--mock", "--resume")
    assert (tmp_path / "run.h5").read_bytes() == (V1 / "run.h5").read_bytes()


def test_a_version_2_log_opens_whole_without_its_plug_ins_and_its_file(tmp_path, monkeypatch):
    monkeypatch.chdir(HERE / "v2")
    assert_holds(json_of("analyze", "run.h5"), json.loads(Path("expected.json").read_text("utf-8")))
    probes = testbed.open_log("run.h5").probes
    assert [probe.output_dbm - probe.input_dbm for probe in probes] == pytest.approx([30, 30], abs=0.1)
    command("report", "run.h5", "-o", tmp_path / "report.html")


def test_a_version_1_calibration_and_models_open():
    calibration = load_calibration(V1 / "calibration.mock.h5")
    assert calibration.source_offset_db == pytest.approx([1.5], abs=0.05)
    assert calibration.receiver_response_db == pytest.approx(-2, abs=0.1)
    x = np.exp(1j * np.arange(8.0) ** 2) * np.linspace(0.1, 2, 8)
    for name, (real, imag) in EXPECTED["models"].items():
        assert load_model(V1 / f"{name}.h5")(x) == pytest.approx(np.add(real, 1j * np.array(imag)), rel=1e-6)


def test_a_version_2_model_and_a_version_1_predistorter_open():
    expected = json.loads((HERE / "v2" / "models.json").read_text("utf-8"))
    x = np.exp(1j * np.arange(8.0) ** 2) * np.linspace(0.1, 2, 8)
    for name, load in (("gmp", load_model), ("predistorter", load_predistorter)):
        real, imag = expected[name]
        assert load(HERE / "v2" / f"{name}.h5")(x) == pytest.approx(
            np.add(real, 1j * np.array(imag)), rel=1e-6
        )


def test_a_version_2_frame_is_still_received():
    path = HERE / "v2" / "cfr.sigmf-meta"
    found = json_of("measure", path, "--reference", path)
    assert (found["evm_db"], found["bits"]) == (pytest.approx(-33.76, abs=0.02), 4 * 64 * 6)


@pytest.mark.parametrize("name", EXPECTED["measure"])
def test_a_version_1_frame_is_still_received(name, tmp_path):
    """Its payload, pilots, header and phase table are all rebuilt from seeds."""
    path = V1 / f"{name}.sigmf-meta"
    found = json_of("measure", path, "--reference", path)
    assert (found["evm_db"] < -50, found["ber"], found["side_info_error_rate"]) == (True, 0, 0)
    assert set(EXPECTED["measure"][name]) <= set(found)
    assert set(EXPECTED["info"]) <= set(json_of("info", path))


def test_a_mocked_regression_against_the_stored_baseline(tmp_path):
    for name in ("bench.toml", "plan.toml", "calibration.mock.h5"):
        shutil.copy(V1 / name, tmp_path)
    command(*run_words(tmp_path, "simulation.seed=7"), "--mock")
    assert "4 pass, 0 regression, 0 missing" in command("compare", V1 / "run.h5", tmp_path / "run.h5").stdout
