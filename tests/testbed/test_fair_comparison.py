"""Tuning, crest-factor reduction, the table of costs, ties, and the mask as a limit."""

import csv
import io
import itertools
import re

import numpy as np
import pytest
from matplotlib.colors import to_rgb

import testbed
from testbed.figures.inside import look_inside
from testbed.figures.points import point_charts
from testbed.offline.best import find_best
from testbed.offline.headline import answer
from testbed.offline.point import OVERRANGED, unmeasured
from testbed.styles import styles_of
from tests.testbed.helpers import command, json_of, run_in, sets, setup_in
from tests.testbed.test_resume import stop_after
from tests.testbed.test_verdicts import advised, check, file_of
from waveforms.schemes import SCHEMES

SHORT = ("payload.blocks=20", "sweep.input_dbm=[0,2,4]")
TUNED = (*SHORT, 'schemes.clip={type="clipping", tune={ratio=[2, 2.8, 2.2]}}', "sweep.schemes=ofdm,clip")
PLUG_IN = """
from dataclasses import dataclass
import numpy as np
import waveforms

@dataclass(frozen=True, kw_only=True)
class Turns(waveforms.PhaseScheme):
    name = "turns"
    count: int = 2

    @property
    def choices(self):
        return self.count

    def sequences(self, side_info, subcarriers):
        return np.exp(0.1j * np.outer(side_info, np.arange(subcarriers) ** 2))
"""


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    return run_in(tmp_path_factory.mktemp("tuned"), *TUNED)


def test_each_setting_is_measured_in_turn_and_best_has_the_winner(tuned, tmp_path):
    found = json_of("analyze", tuned.path)
    played = [(point["scheme"], point["options"], point["level_dbm"]) for point in found["points"][:5]]
    assert played == [("ofdm", {}, 0), *(("clip", {"ratio": r}, 0) for r in (2, 2.8, 2.2)), ("ofdm", {}, 2)]
    assert [(best["scheme"], best["options"]) for best in found["best"]] == [
        ("ofdm", {}),
        ("clip", {"ratio": 2.8}),
    ]
    assert found["best"][1]["output_dbm"] == max(row["output_dbm"] or 0 for row in found["tried"])
    (alone,) = run_in(tmp_path, *SHORT, "sweep.schemes=clipping", "schemes.clipping.ratio=2.8").best
    assert tuned.best[1].output_dbm == pytest.approx(alone.output_dbm, abs=0.01)
    assert re.search(r"^clip \(ratio=2\.8\) +32\.1", command("analyze", tuned.path).stdout, re.MULTILINE)
    assert (
        list(csv.DictReader(io.StringIO(command("analyze", tuned.path, "--csv").stdout)))[1]["options"]
        == '{"ratio": 2}'
    )
    with pytest.raises(ValueError, match=r"its waveforms are: ofdm; clip \(ratio=2\)"):
        tuned.frame("clip", "64qam")


def test_a_tuned_run_resumes_searches_and_compares(tuned, tmp_path):
    plan = (*TUNED, "schemes.clip.tune.ratio=[2.8, 2.0]", "limits.search=true")
    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, *plan, progress=stop_after(10))
    run = run_in(tmp_path, *plan, resume=True)
    assert run.table() == run_in(tmp_path, *plan, name="whole.h5").table()
    assert {point.tuning for point in run.analyze() if point.kind == "search"} >= {None, "ratio=2.8"}
    outcomes = testbed.compare_runs(tuned, run).outcomes
    assert [each.verdict for each in outcomes] == ["pass", "pass", "pass", "missing"] * 3


def test_a_run_and_a_resume_may_begin_with_a_tuned_scheme(tmp_path):
    plan = (*TUNED, "sweep.schemes=clip", "sweep.input_dbm=[0]")
    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, *plan, progress=stop_after(1))
    points = run_in(tmp_path, *plan, resume=True).analyze()
    assert [(p.options["ratio"], p.problem) for p in points] == [(2, None), (2.8, None), (2.2, None)]


def test_a_setting_that_was_not_measured_up_to_a_limit_is_not_called_beaten(tuned):
    points = [
        unmeasured(p.index, p.setting, OVERRANGED) if p.tuning == "ratio=2.8" and p.level_dbm > 0 else p
        for p in tuned.analyze()
    ]
    _, best = find_best(points, tuned.plan.limits)
    assert (best.limited_by, best.tuning) == ("evm", "ratio=2.2")
    assert best.advice.startswith("the setting ratio=2.8 may be better, but the receiver was overranged")


def test_a_plug_in_is_tuned_and_its_costs_are_in_the_log(tmp_path):
    (tmp_path / "turns.py").write_text(PLUG_IN)
    own = 'schemes.own={type="turns.py:Turns", tune={count=[2, 128], cfr_db=[false, 3]}}'
    path = run_in(tmp_path, *SHORT, own, "sweep.schemes=slm,own", "sweep.input_dbm=[2,5]").path
    (tmp_path / "turns.py").unlink()
    slm, best = testbed.open_log(path).best
    assert best.options == {"count": 128, "cfr_db": False}
    assert (best.side_bits, best.search_cost, best.throughput_bit_per_s) == (7, 128, slm.throughput_bit_per_s)


def test_cfr_gains_power_against_aclr_for_a_frame_and_a_file(tmp_path):
    tune = "tune={cfr_db=[false, 6]}"
    plan = (f'schemes.cfr={{type="ofdm", {tune}}}', file_of(tmp_path, 5e6, 5e5), f"schemes.own.{tune}")
    limits = ("limits.evm_db=-20", "limits.aclr_db=45", "simulation.amplifier.smoothness=20")
    run = run_in(
        tmp_path, *SHORT, *plan, *limits, "sweep.schemes=ofdm,cfr,own", "sweep.input_dbm=[1,2.5,4,5]"
    )
    _, frame, file = run.best
    assert (frame.options, file.options["cfr_db"]) == ({"cfr_db": 6}, 6)
    assert frame.gain_over_ofdm_db == pytest.approx(1.9, abs=0.1)
    assert (frame.papr_db, file.papr_db) == pytest.approx((6.4, 6.4), abs=0.4)
    assert run.analyze()[2].evm_db == pytest.approx(
        -24.8, abs=0.8
    )  # the convex bound's, before any compression


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("{tune={ratoi=[2]}}", "did you mean 'ratio'"),
        ("{tune={ratio=[2, 2.0]}}", "none twice"),
        ("{tune={ratio=[]}}", "at least one value"),
        ("{tune=[2, 3]}", "table of options"),
        ("{ratio=2, tune={ratio=[3]}}", "both set and tuned"),
        ("{tune={type=['slm']}}", "cannot be tuned"),
        ("{tune={cfr_db=[6, -1]}}", "cfr_db should be greater"),
        ("{tune={ratio={start=1, stop=3, step=0.001}}}", "the limit is 200"),
    ],
)
def test_mistakes_in_tune_are_named(table, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        setup_in(tmp_path, f"schemes.clipping={table}")


def test_the_table_shows_what_each_scheme_pays_and_equals_tie(tmp_path):
    schemes = "sweep.schemes=ofdm,da-frfdm-exhaustive,many,dft-s-ofdm,tone-reservation"
    run = run_in(
        tmp_path, schemes, 'schemes.many={type="slm", candidates=1560}', "sweep.input_dbm=[2,3.5,5.5]"
    )
    ofdm, chirps, many, spread, tones = run.best
    assert [best.side_bits for best in run.best] == [0, 11, 11, 0, 0]
    assert (many.search_cost, spread.search_cost < 3) == (1560, True)
    assert (
        ofdm.throughput_bit_per_s == spread.throughput_bit_per_s == pytest.approx(200 * 384 / (214 * 148e-6))
    )
    assert chirps.throughput_bit_per_s / ofdm.throughput_bit_per_s == pytest.approx(1 - 0.147, abs=0.001)
    assert tones.throughput_bit_per_s / ofdm.throughput_bit_per_s == pytest.approx(60 / 64)
    assert tones.output_dbm - ofdm.output_dbm - tones.gain_over_ofdm_db == pytest.approx(tones.reserved_db)
    assert tones.reserved_db == run.frame("tone-reservation", "64qam").reserved_db > 0
    assert [best.tied_with for best in run.best] == [(), ("many",), ("da-frfdm-exhaustive",), (), ()]
    assert re.search(
        r"tie for the most clean power.* 15 % fewer.* full rate is DFT-spread OFDM, 0\.2\d dB behind",
        answer(run),
    )


def mask(*ranges):
    return f"limits.mask={{ranges=[{', '.join('{' + each + '}' for each in ranges)}]}}"


# The upper adjacent channel, so that its margin is known from the ACLR.
AS_ACLR = mask('start_hz=371094, stop_hz=871094, bandwidth_hz=5e5, limit_dbc=-42, side="upper"')
PLAIN = (*SHORT, "payload.blocks=40", "sweep.schemes=ofdm")


def test_the_mask_is_a_limit_for_best_search_compare_and_the_report(tmp_path):
    run = run_in(tmp_path, *PLAIN, AS_ACLR, "limits.search=true")
    for point in run.analyze():
        assert point.mask_margin_db == pytest.approx(point.aclr_upper_db - 42, abs=0.05)
    (best,) = run.best
    assert (best.limited_by, best.mask_offset_hz, best.mask_complete) == ("mask", pytest.approx(621094), True)
    assert (best.mask_margin_db, best.aclr_upper_db) == pytest.approx((0, 42), abs=0.05)
    assert min(abs(point.mask_margin_db) for point in run.analyze()) < 0.15
    assert "30 dB ACLR and the plan's mask" in answer(run)
    assert json_of("analyze", run.path, *sets("limits.mask=false"))["best"][0]["limited_by"] == "evm"

    drawn = point_charts([look_inside(run, 0)])[0].panels[0].marks[-1]
    limit_dbm_per_hz = run.analyze()[0].output_dbm - 42 - 10 * np.log10(5e5)
    assert (drawn.series, np.nanmax(drawn.y)) == (
        "mask",
        pytest.approx(limit_dbm_per_hz, abs=0.05),
    )

    weaker = (
        *PLAIN,
        "simulation.amplifier.saturation_dbm=39.5",
        "limits.aclr_db=false",
        "limits.evm_db=false",
    )
    loose = ("--tolerance", "papr_db=9", "--tolerance", "sigmas=0", "--tolerance", "ber_ratio=1e9")
    worse = run_in(tmp_path, *weaker, AS_ACLR, name="worse.h5")
    assert "mask_margin_db" in command("compare", run.path, worse.path, *loose, status=1).stdout
    assert (
        "The mask was not judged"
        in command("compare", run.path, run_in(tmp_path, *weaker, name="no.h5").path, *loose).stdout
    )


def test_an_absolute_mask_says_when_power_is_uncalibrated(tmp_path):
    plan = (*PLAIN, mask("start_hz=4e5, stop_hz=9e5, bandwidth_hz=1e5, limit_dbm=-13"))
    assert "uncalibrated" in check(tmp_path, *plan).stderr
    assert "The mask is in dBm, and power is uncalibrated" in answer(run_in(tmp_path, *plan))
    testbed.calibrate_bench(setup_in(tmp_path, *plan))
    assert "uncalibrated" not in command("analyze", run_in(tmp_path, *plan, name="2.h5").path).stdout


def test_a_mask_wider_than_the_capture_is_judged_where_seen_and_says_so(tmp_path):
    plan = (*PLAIN, mask("start_hz=4e5, stop_hz=3e6, bandwidth_hz=1e5, limit_dbr=-40"))
    warning = check(tmp_path, *plan).stderr
    assert (advised(warning), check(tmp_path, *plan, *advised(warning)).stderr) == (
        ["waveform.oversampling=16"],
        "",
    )
    run = run_in(tmp_path, *plan)
    assert (run.best[0].limited_by, run.best[0].mask_complete) == ("mask", False)
    assert "judged only where seen" in answer(run)

    assert "the mask will not be judged" in check(tmp_path, *PLAIN, "limits.mask=nr-20").stderr
    unseen = testbed.open_log(run.path, ["limits.mask=nr-20"])
    assert (unseen.best[0].unjudged, "The mask limit was not judged" in answer(unseen)) == (("mask",), True)


def lab(colour):
    """CIELAB, in which 20 is a difference that shows at a glance."""
    rgb = np.array(to_rgb(colour))
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = np.array([[0.4339, 0.3762, 0.1899], [0.2126, 0.7152, 0.0722], [0.0177, 0.1095, 0.8728]]) @ linear
    x, y, z = np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116)
    return np.array([116 * y - 16, 500 * (x - y), 200 * (y - z)])


@pytest.mark.parametrize(
    "names", [[*SCHEMES, "slm-1560", "ofdm-cfr", *"abcdef"], ["ofdm", *"abcdefghijklmnop"]]
)
def test_the_schemes_of_a_figure_differ_in_colour_and_marker(names):
    styles = styles_of(names).values()
    assert len({style.marker for style in styles}) == len(names)
    assert (
        min(np.linalg.norm(lab(a.colour) - lab(b.colour)) for a, b in itertools.combinations(styles, 2)) > 25
    )
