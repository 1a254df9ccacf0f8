import copy
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from testbed.paper import OUTPUT_FILES, fading, ici, papr, rivals, run_paper
from testbed.paper.claims import judge
from testbed.paper.setting import CURVES
from testbed.styles import style_of
from waveforms.constellations import random_symbols
from waveforms.schemes import SCHEMES


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder, steps = tmp_path_factory.mktemp("paper") / "new", []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(rivals, "SIZES", (64, 256))
        return folder, run_paper(folder, blocks=1100, progress=lambda *step: steps.append(step)), steps


def test_it_writes_figures_a_self_contained_page_and_strict_json(run):
    folder, results, steps = run
    assert sorted(path.name for path in folder.iterdir()) == sorted(OUTPUT_FILES)
    assert json.loads((folder / "results.json").read_text("utf-8"), parse_constant=pytest.fail) == results
    assert (folder / "papr.pdf").read_bytes().startswith(b"%PDF")
    page = (folder / "index.html").read_text("utf-8")
    assert re.findall(r'(?:src|href)="([^#].{4})', page) == ["data:"] * 4
    assert "simulated" in page
    assert steps == [(done, 21) for done in range(22)]


def test_the_rivals_are_compared_and_said_to_be_rough(run):
    study, page = run[1]["rivals"], (run[0] / "index.html").read_text("utf-8")
    gains_db = {curve: found["rapp-30"]["gain_db"] for curve, found in study["curves"].items()}
    assert (study["subcarriers"], gains_db["ofdm"]) == ([64, 256], [0, 0])
    assert gains_db["dft-s-ofdm"][1] > gains_db["da-frfdm-exhaustive"][1] + 0.5 > 1.5
    assert study["curves"]["da-frfdm"]["rate"][0] == pytest.approx(214 / 251)
    assert study["curves"]["tone-reservation"]["rate"] == pytest.approx([15 / 16] * 2)
    assert (study["resolved"], "too few to resolve" in page) == (False, True)


def test_ici_agrees_with_a_separate_numpy_implementation(run):
    found = run[1]["ici"]
    assert np.allclose(found["with_theta_ici_db"], -9.10, atol=0.01)
    assert np.interp(-4e-4, found["time_chirp_rad"], found["without_theta_ici_db"]) == pytest.approx(
        -11.6, abs=0.02
    )
    assert np.interp(np.pi / 2, found["eigen_alpha_rad"], found["eigen_ici_db"]) == pytest.approx(
        -9.10, abs=0.01
    )
    assert found["da_frfdm_ici_db"] == pytest.approx(-9.10, abs=0.03)


def test_algorithm_1_costs_about_the_papers_budget(run):
    cost = run[1]["cost"]["da-frfdm"]
    assert 110 < cost["candidates"] <= 128
    assert cost["derivatives"] == pytest.approx(441, rel=0.02)


def test_verdicts_follow_the_figures(run):
    results = copy.deepcopy(run[1])
    verdicts = [row["verdict"] for row in results["claims"]]
    assert verdicts[:4] == ["not resolved"] * 4  # 1100 blocks cannot bound a CCDF of 1e-3
    assert (verdicts[4], *verdicts[6:]) == ("holds", "holds", "does not hold")

    def verdicts_at(**levels):
        for modulation in ("gaussian", "64qam", "128qam"):
            for curve, figures in results["papr"][modulation].items():
                level = levels.get(curve.replace("-", "_"), 6.5)
                figures["ccdf_1e-3"] = {"papr_db": level, "low_db": level - 0.02, "high_db": level + 0.02}
        return [row["verdict"] for row in judge(results)]

    assert verdicts_at(ofdm=12.2, da_frfdm=6, da_frfdm_exhaustive=5.5)[:4] == ["holds"] * 4
    results["fading"]["64qam"]["curves"]["da-frfdm"]["mean"][3] *= 1.3
    results["fading"]["draws"] = 10_000
    results["ici"]["da_frfdm_ici_db"] += 0.8
    verdicts = verdicts_at(ofdm=10.7, da_frfdm=7)
    assert [*verdicts[:5], verdicts[6]] == ["does not hold"] * 6


def test_a_run_that_missed_the_deep_fades_does_not_reject_the_theorem(run):
    results = copy.deepcopy(run[1])
    study, results["fading"]["draws"] = results["fading"]["gaussian"], 1000
    curve, theory = study["curves"]["slm"], study["theory"][8]
    curve["mean"][8], curve["standard_error"][8], curve["resolved"][8] = 0.7 * theory, 0.064 * theory, True
    row = judge(results)[4]
    assert ("4.7 standard errors" in row["measured"], row["verdict"]) == (True, "not resolved")


def test_ten_unlucky_blocks_do_not_reject_the_claim_on_ici(run, monkeypatch):
    monkeypatch.setattr(ici, "TIME_CHIRPS", np.zeros(1))
    monkeypatch.setattr(ici, "EIGEN_ANGLES", np.ones(1))
    few = ici.study(10, seed=27)
    assert few["da_frfdm_ici_db"] - few["ofdm_ici_db"] > 0.5
    assert judge(run[1] | {"ici": few})[6]["verdict"] == "not resolved"


def test_results_do_not_depend_on_the_mapper(tmp_path, monkeypatch):
    def backwards(function, items):
        function, items = pickle.loads(pickle.dumps((function, items)))
        return [function(item) for item in items[::-1]][::-1]

    monkeypatch.setattr("testbed.paper.page.write_page", lambda *_: None)
    monkeypatch.setattr("testbed.paper.papr._COUNTED_BLOCKS", 2)
    monkeypatch.setattr(rivals, "SIZES", (64,))
    first, second = (run_paper(tmp_path, blocks=10, mapper=mapper) for mapper in (map, backwards))
    assert {**first, "cost": None} == {**second, "cost": None}
    assert first["papr"]["64qam"]["ofdm"]["ccdf_1e-3"]["papr_db"] is None


def test_theory_equals_the_closed_form_for_gray_64qam():
    snr = 10 ** (fading.SNRS_DB / 10)
    # Cho and Yoon's sum of Q functions, each averaged over Rayleigh fading.
    terms = {1: 7, 3: 6, 5: -1, 9: 1, 13: -1}
    expected = sum(w * (1 - np.sqrt(d**2 * snr / (42 + d**2 * snr))) / 24 for d, w in terms.items())
    assert np.allclose(fading.theory("64qam"), expected, rtol=1e-3, atol=0)


@pytest.mark.parametrize("modulation", ["gaussian", "128qam"])
def test_fading_meets_theory_and_clipping_has_a_floor(modulation):
    symbols = random_symbols(modulation, (1500, 64), 5)
    side_info = {curve: np.arange(1500) % CURVES[curve].choices for curve in fading.FADING_CURVES}
    sums = fading.simulate(symbols, modulation, side_info, np.random.default_rng(5))
    theory = fading.theory(modulation)
    for curve in fading.ONE_TAP_CURVES:
        points = {key: np.array(value) for key, value in fading.summarise(sums[curve], 1500).items()}
        assert points["resolved"][:8].all()
        assert (abs(points["mean"] - theory) < 4 * points["standard_error"])[points["resolved"]].all()
    assert sums["clipping"][0, -1] / 1500 > 5 * theory[-1]


def test_the_interval_of_a_level_covers_the_truth():
    rng = np.random.default_rng(1)
    levels = [papr.level(np.sort(rng.random(2000)), 1e-2) for _ in range(300)]
    assert 0.92 < np.mean([level["low_db"] <= 0.99 <= level["high_db"] for level in levels]) < 0.99


@pytest.mark.parametrize("options", [{"blocks": 0}, {"blocks": 10**9}, {"blocks": 50.5}, {"seed": -1}])
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        run_paper(tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_it_imports_no_driver():
    code = "import sys, testbed.paper.page; sys.exit('drivers' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0


def test_each_scheme_has_a_style_of_its_own():
    styles = [style_of(name) for name in SCHEMES]
    assert len({style.colour for style in styles}) == len({style.marker for style in styles}) == len(SCHEMES)
    assert style_of("mine").label == "mine"
    assert style_of("mine").colour not in {style.colour for style in styles}
