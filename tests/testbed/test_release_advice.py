"""The command that a refused run tells its user to give."""

import shlex

import pytest

import testbed
from testbed.live import stops
from testbed.live.locks import Holder


def test_it_names_the_bench_as_the_run_had_it(tmp_path, monkeypatch):
    (folder := tmp_path / "my bench").mkdir()
    bench, plan = testbed.write_rig(folder, "vsg-analyser")
    monkeypatch.setattr(stops, "standing_stop", lambda keys: stops.Stop.of(Holder.new("run", [])))
    setup = testbed.load_setup(bench, plan, ["payload.blocks=9", "bias.settle_s=0"])
    with pytest.raises(stops.StoppedError) as refusal:
        testbed.run_plan(setup, folder / "run.h5", mock=True)
    words = ["testbed", "off", "--bench", str(bench), "--mock", "--set", "bias.settle_s=0", "--release"]
    assert shlex.split(str(refusal.value).split("`")[-2]) == words
