"""Users' schemes: played, reported with their mistakes, and read back from a log without their code."""

import json
import sys
from importlib import metadata

import h5py
import numpy as np
import pytest

import testbed
import waveforms
from testbed.config import plugins
from tests.testbed.helpers import COARSE, command, json_of, report_text, run_in, run_words, setup_in

HEAD = """from dataclasses import dataclass, field
from pathlib import Path
import numpy as np
import waveforms
Path(__file__).with_suffix(".ran").touch()
@dataclass(frozen=True, kw_only=True)
"""
PHASES = """class Mine(waveforms.PhaseScheme):
    name = "slm"
    steps: list = field(default_factory=lambda: [1])
    @property
    def choices(self):
        return 16
    def sequences(self, side_info, subcarriers):
        return np.exp(1j * self.steps[0] * np.outer(side_info, np.arange(subcarriers) ** 3))
"""
SPREAD = """class Mine(waveforms.Scheme):
    def to_subcarriers(self, symbols, side_info):
        return np.fft.fft(symbols, norm="ortho")
    def from_subcarriers(self, subcarriers, side_info):
        return np.fft.ifft(subcarriers, norm="ortho")
"""
TILTED = """class Mine(waveforms.Scheme):
    choices = 2
    power_tolerance_db = 1
    def to_subcarriers(self, symbols, side_info):
        return symbols[:, ::-1] * np.linspace(0.5, 1.4, 64) ** (1 - 2 * side_info[:, None] * 0.1)
    def from_subcarriers(self, subcarriers, side_info):
        return (subcarriers / np.linspace(0.5, 1.4, 64) ** (1 - 2 * side_info[:, None] * 0.1))[:, ::-1]
"""
PLAN = (
    "payload.blocks=20",
    "sweep.schemes=ofdm,mine",
    "sweep.input_dbm=[0,4,8]",
    "schemes.mine.type=Mine.py:Mine",
)


def write(folder, body):
    (folder / "Mine.py").write_text(HEAD + body, "utf-8")


@pytest.mark.parametrize("side_information", ["known", "signalled"])
@pytest.mark.parametrize("body", [PHASES, SPREAD, TILTED], ids=["phases", "spread", "tilted"])
def test_a_log_gives_the_live_figures_without_running_the_plug_in(
    body, side_information, tmp_path, monkeypatch
):
    write(tmp_path, body)
    monkeypatch.chdir(tmp_path)
    live = run_in(tmp_path, *PLAN, COARSE, f"waveform.side_information={side_information}")
    assert live.analyze()[1].ber == 0
    (tmp_path / "Mine.ran").unlink()
    write(tmp_path, body + "\n")  # or it would be found loaded

    run = testbed.open_log(live.path)
    for then, now in zip(live.analyze(), run.analyze(), strict=True):
        for name in ("output_dbm", "evm_db", "aclr_db", "papr_db", "ber", "throughput_bit_per_s"):
            assert getattr(now, name) == pytest.approx(getattr(then, name), abs=0.003)
    assert run.best[1].output_dbm == pytest.approx(live.best[1].output_dbm, abs=0.001)
    ofdm, mine = run.analyze()[:2]
    evm_kept = body == TILTED or (body == SPREAD and side_information == "signalled")
    assert (ofdm.kept, "ber" in mine.kept, "evm_db" in mine.kept) == ((), body != PHASES, evm_kept)
    assert any("kept from the live run" in warning for warning in mine.warnings) == (body != PHASES)
    assert "mine" in report_text(live.path, drawn=("constellations",))
    command("compare", live.path, live.path)
    command("convert", live.path, "played", "--point", 1, "--played")
    assert not (tmp_path / "Mine.ran").exists()

    lent = testbed.open_log(live.path, ["schemes.mine.type=Mine.py:Mine"])
    assert lent.table() == live.table()


def test_a_log_does_not_take_the_subcarriers_that_a_scheme_keeps_for_data(tmp_path):
    write(tmp_path, PHASES + "    def active(self, subcarriers): return np.arange(16, subcarriers)\n")
    live = run_in(tmp_path, *PLAN, "sweep.input_dbm=[6]")
    then, now = live.analyze()[1], testbed.open_log(live.path).analyze()[1]
    assert (now.evm_db, now.bits, now.throughput_bit_per_s) == (
        then.evm_db,
        then.bits,
        then.throughput_bit_per_s,
    )


def test_what_can_be_is_worked_out_afresh(tmp_path):
    write(tmp_path, SPREAD)
    live = run_in(tmp_path, *PLAN)
    with h5py.File(live.path, "r+") as log:
        results = json.loads(log["points/00001"].attrs["results"])
        log["points/00001"].attrs["results"] = json.dumps(
            results | {"evm_db": -1, "aclr_lower_db": 1, "ber": 0.25}
        )
    point = testbed.open_log(live.path).point(1)
    assert (point.evm_db, point.aclr_lower_db) == pytest.approx((results["evm_db"], results["aclr_lower_db"]))
    assert point.ber == 0.25
    assert live.frame("mine", "64qam").papr_db.mean() < live.frame("ofdm", "64qam").papr_db.mean() - 1


def test_a_version_1_log_of_an_unknown_scheme_opens(tmp_path):
    live = run_in(tmp_path, *PLAN[:3], COARSE, "schemes.mine.type=slm")
    with h5py.File(live.path, "r+") as log:
        for attributes, key in ((log["setup"].attrs, "plan"), (log["frames/001"].attrs, "format")):
            attributes[key] = attributes[key].replace('"slm"', '"home-made"')
        del log["frames/001"].attrs["side_bits"]
    point = json_of("analyze", live.path)["points"][1]
    assert (point["evm_db"], "evm_db" in point["kept"]) == (live.analyze()[1].evm_db, True)
    assert point["aclr_upper_db"] == pytest.approx(live.analyze()[1].aclr_upper_db, abs=1e-4)
    command("report", live.path, "-o", tmp_path / "report.html")


def test_the_scale_of_a_schemes_own_inverse_fft_does_not_matter(tmp_path):
    hook = "def to_samples(self, values): return 0.01j * super().to_samples(values)"
    write(tmp_path, f"class Mine(waveforms.Scheme):\n    {hook}")
    ofdm, mine = run_in(tmp_path, *PLAN).analyze()[:2]
    assert (mine.evm_db, mine.output_dbm) == pytest.approx((ofdm.evm_db, ofdm.output_dbm), abs=0.05)


def test_a_phase_scheme_gets_the_exact_search(tmp_path):
    write(tmp_path, PHASES)
    scheme = setup_in(tmp_path, *PLAN).plan.scheme_class("mine", tmp_path)(steps=[0.3])
    symbols = waveforms.random_symbols("16qam", (50, 64), 3)
    assert np.array_equal(scheme.encode(symbols).side_info, waveforms.Scheme.choose(scheme, symbols))


def test_a_module_and_an_entry_point_serve_too(tmp_path, monkeypatch):
    (tmp_path / "lab_schemes.py").write_text(HEAD + PHASES, "utf-8")
    entry = metadata.EntryPoint("Cubic", "lab_schemes:Mine", plugins.SCHEMES)
    monkeypatch.setattr(metadata, "entry_points", lambda group: [entry] if group == entry.group else [])
    try:
        run = run_in(tmp_path, *PLAN, "sweep.schemes=mine,cubic", "schemes.mine.type=lab_schemes:Mine")
    finally:
        sys.modules.pop("lab_schemes", None)
    assert run.best[0].output_dbm == pytest.approx(run.best[1].output_dbm, abs=0.01)


@pytest.mark.parametrize(
    ("body", "line", "words"),
    [
        (PHASES.replace("return 16", "return 16 +"), 12, "SyntaxError"),
        (PHASES + "raise SystemExit(0)", 15, "SystemExit"),
        (PHASES.replace("np.outer", "np.outre"), 14, "AttributeError"),
        (PHASES.replace("return np.exp", "return 2 * np.exp"), 13, "magnitude 1"),
        (PHASES.replace("** 3))", "** 3)).T"), 13, "shaped (16, 64)"),
        (PHASES.replace("self.steps[0]", "np.random.rand()"), 13, "the same every time"),
        (PHASES.replace("    @property\n", "\n"), 6, "must be a property"),
        (PHASES.replace("def sequences", "def sequence"), 6, "needs a method sequences"),
        (SPREAD.replace("ifft", "fft"), 10, "does not undo"),
        (SPREAD.replace(', norm="ortho"', ""), 8, "+18.06 dB"),
        (
            TILTED + "    def choose(self, symbols):\n        return np.random.randint(0, 2, len(symbols))",
            14,
            "not repeatable",
        ),
        (
            SPREAD + "    def to_samples(self, subcarriers):\n        return np.fft.ifft(subcarriers, 640)",
            12,
            "bin k",
        ),
        (SPREAD.replace('"ortho")', '"ortho")[::-1]'), 8, "not on its row"),
        ("class Mine: pass", 6, "derives from"),
    ],
    ids=lambda value: str(value)[-20:],
)
def test_a_mistake_is_reported_with_its_file_and_line_before_anything_is_opened(body, line, words, tmp_path):
    write(tmp_path, body)
    testbed.write_rig(tmp_path)
    message = command(*run_words(tmp_path, *PLAN), status=2).stderr
    assert f"Mine.py, line {line}: " in message
    assert words in message
    assert not (tmp_path / "run.h5").exists()


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ("schemes.mine.type=Mine.py:Mien", "did you mean Mine"),
        ("schemes.mine.type=Mine.py", "file.py:Class"),
        ("schemes.mine.type=other.py:Mine", "there is no file"),
        ("schemes.mine.type=no_such_module:Mine", "No module named"),
        ("schemes.mine.stepz=[2]", "did you mean 'steps'"),
    ],
)
def test_a_wrong_name_is_explained(change, words, tmp_path):
    write(tmp_path, PHASES)
    with pytest.raises(ValueError, match=words):
        setup_in(tmp_path, *PLAN, change)


def test_resuming_takes_the_plug_in_and_refuses_a_changed_one(tmp_path):
    def stop(done, *_):
        if done == 3:
            raise KeyboardInterrupt

    write(tmp_path, SPREAD)
    with pytest.raises(KeyboardInterrupt):
        run_in(tmp_path, *PLAN, progress=stop)
    write(tmp_path, SPREAD.replace("ifft", "IFFT").replace(".fft(", ".ifft(").replace("IFFT", "fft"))
    with pytest.raises(ValueError, match="does not precode as it did"):
        run_in(tmp_path, *PLAN, resume=True)
    write(tmp_path, SPREAD)
    assert run_in(tmp_path, *PLAN, resume=True).table() == run_in(tmp_path, *PLAN, name="whole.h5").table()


def test_a_subclass_for_the_first_release_still_works():
    class Old(waveforms.Scheme):
        name = "old"

        def _precode(self, symbols, side_info):
            return -symbols

        def _decode(self, subcarriers, side_info):
            return -subcarriers

        def _modulate(self, subcarriers):
            return 1j * super()._modulate(subcarriers)

    waveforms.check_scheme(Old())
    symbols, none = waveforms.random_symbols("qpsk", (2, 8), 1), np.zeros(2, int)
    assert Old().modulate(symbols, none) == pytest.approx(
        -1j * waveforms.make_scheme("ofdm").modulate(symbols, none)
    )


@pytest.mark.parametrize("name", waveforms.schemes.SCHEMES)
def test_the_built_in_schemes_pass_the_check(name):
    scheme = waveforms.make_scheme(name, nulls=[0, 32])
    assert waveforms.check_scheme(scheme) is None
