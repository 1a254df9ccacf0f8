import math

import pytest

import testbed
from tests.testbed.helpers import COARSE, SMALL, command, json_of, report_text, run_in, run_words
from tests.wire.bench import Wire

PLAN = (*SMALL, "sweep.input_dbm={start=0,stop=6,step=1}")
BIASES = ("sweep.drain_v=[20,24,28]", "sweep.quiescent_a=['50 mA',0.1]")


def test_clean_power_follows_the_drain_voltage_and_is_as_ever_at_the_files_own(tmp_path):
    plain = run_in(tmp_path, *PLAN, name="plain.h5")
    run = run_in(tmp_path, *PLAN, *BIASES)
    best = {
        (row["scheme"], row["drain_v"], row["quiescent_a"]): row
        for row in json_of("analyze", run.path)["best"]
    }
    assert len(best) == 12
    for scheme, own in zip(("ofdm", "slm"), plain.best, strict=True):
        assert best[scheme, 24, 0.1] == own.row() | {"drain_v": 24, "quiescent_a": 0.1, "log": str(run.path)}
        for drain_v in (20, 28):
            row = best[scheme, drain_v, 0.1]
            assert row["output_dbm"] - own.output_dbm == pytest.approx(
                20 * math.log10(drain_v / 24), abs=0.02
            )
            assert row["gain_over_ofdm_db"] == pytest.approx(own.gain_over_ofdm_db, abs=0.02)
        assert 1.6 < best[scheme, 24, 0.05]["drain_efficiency_percent"] - own.drain_efficiency_percent < 2.1
    assert (plain.best[0].group, run.best[0].group[4:]) == (("ofdm", "64qam", 3.5e9, False), (20, 0.05))


def test_the_headline_names_the_best_bias_and_compare_keeps_the_biases_apart(tmp_path):
    run = run_in(tmp_path, *SMALL, *BIASES, COARSE, "sweep.schemes=ofdm", "sweep.input_dbm=[0,4]")
    assert "28 V" in command("analyze", run.path).stdout.splitlines()[2]
    assert "12 pass" in command("compare", run.path, run.path).stdout


def test_the_report_has_a_figure_for_each_swept_axis(tmp_path):
    run = run_in(tmp_path, *SMALL, COARSE, "sweep.drain_v=[20,28]", "sweep.schemes=slm", "limits.search=true")
    assert [best.limited_by for best in run.best] == ["evm", "evm"]
    page = report_text(run.path, "--figures", tmp_path / "figures", drawn=("comparison",))
    assert (tmp_path / "figures" / "64qam-3500MHz-drain_v.pdf").exists()
    assert "against drain voltage" in page


def test_on_the_wire_the_bias_moves_in_order_with_rf_off_and_each_is_probed(tmp_path):
    with Wire(tmp_path, "sweep.drain_v=[24,12]", "sweep.quiescent_a=[0.1,0.2]", "sweep.input_dbm=2") as wire:
        seen = []
        wire.when(lambda text: text.startswith("OUTP1 1") and seen.append((wire.drain_v, wire.gate_v)), None)
        command(*wire.run_words())
    assert (wire.harm(), wire.bias_moved_under_rf_s, wire.down) == ([], None, True)
    assert list(dict.fromkeys(seen)) == [(24, -2.8), (24, -2.6), (12, -2.8), (12, -2.6)]
    assert all(wire.bursts[seen.index(bias)].peak_dbm < -2 for bias in seen)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (["sweep.drain_v=[24,30]"], "over max_drain_v"),
        (["sweep.drain_v=0.5"], "drain_v should be greater than 1"),
        (["sweep.quiescent_a=[0.1,1]"], "under drain_limit_a"),
        (["sweep.drain_v=[20,27]"], "outside the E36313A"),
        (["sweep.drain_v=25.5", "paths.output.loss_db=20.3"], "add 0.3 dB of attenuation"),
    ],
)
def test_a_bias_past_a_rating_is_refused_before_anything_is_on(changes, words, tmp_path):
    with Wire(tmp_path, *changes) as wire:
        assert words in command(*wire.run_words(), status=2).stderr
    assert (wire.bursts, wire.highest_v) == ([], {1: 0, 2: 0})


def test_it_needs_the_supplies(tmp_path):
    bench, _ = testbed.write_rig(tmp_path)
    tables = bench.read_text("utf-8").split("\n\n")
    bench.write_text(
        "\n\n".join(t for t in tables if not any(f"[{n}]\n" in t for n in ("gate", "drain", "bias"))), "utf-8"
    )
    assert (
        "needs [drain] and [bias]"
        in command(*run_words(tmp_path, *SMALL, "sweep.drain_v=20"), status=2).stderr
    )
