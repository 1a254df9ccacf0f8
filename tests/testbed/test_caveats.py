"""What the headline and the tables have to own up to: lost rate, short frames, nulls, and whose fault a mask is."""

import re

import numpy as np
import pytest

import testbed
from testbed.cli import show
from testbed.offline import tables
from testbed.offline.headline import answer
from testbed.offline.run import tried_by
from tests.testbed.helpers import run_in
from tests.testbed.test_fair_comparison import mask
from waveforms.frame import FrameFormat, build_frame

RENAMED = """
from dataclasses import dataclass
from waveforms.schemes.reservation import ToneReservation

@dataclass(frozen=True, kw_only=True)
class Renamed(ToneReservation):
    name = "renamed"
"""
SHORT = ("payload.blocks=40", "waveform.oversampling=5", "sweep.input_dbm=[2,4,6,8]")


@pytest.fixture(scope="module")
def reserved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reserved")
    (folder / "own.py").write_text(RENAMED)
    schemes = ("sweep.schemes=ofdm,tone-reservation,own", 'schemes.own.type="own.py:Renamed"')
    return run_in(folder, *SHORT, *schemes)


def test_a_plug_in_pays_for_its_tones_as_the_built_in_scheme_does(reserved):
    _, built_in, own = reserved.best
    assert own.reserved_db == pytest.approx(built_in.reserved_db)
    assert own.lost_rate_db == built_in.lost_rate_db == pytest.approx(10 * np.log10(64 / 60))
    assert own.gain_over_ofdm_db == pytest.approx(built_in.gain_over_ofdm_db, abs=0.03)


def test_the_headline_gives_the_leaders_data_power_and_loss_of_rate(reserved):
    text = answer(reserved)
    data_dbm, gain_db = map(float, re.search(r"([\d.]+) dBm is data, ([\d.]+) dB more", text).groups())
    assert data_dbm - gain_db == pytest.approx(reserved.best[0].output_dbm, abs=0.011)
    assert "6 % fewer bits a second than plain OFDM" in text
    assert f"The best at the full rate is OFDM, {gain_db:.2f} dB behind" in text


def test_equal_power_is_that_of_the_data(reserved):
    equal = tables.equal_power_rows(reserved, tables.conditions(reserved)[0])
    top = max(reserved.best, key=lambda best: best.output_dbm)
    assert f"{top.output_dbm - top.reserved_db:.2f} dBm" in equal.title
    assert float(equal.rows[1][1]) == pytest.approx(-29.1, abs=0.15)


def test_a_frame_without_intervals_says_that_it_cannot_tell_a_tie(reserved):
    assert reserved.best[0].output_high_dbm is None
    assert "too short to tell a tie" in answer(reserved)
    assert "95 %" not in tables.best_rows(reserved, tables.conditions(reserved)[0]).title


def test_a_narrow_terminal_gets_the_same_cells_in_narrower_tables(reserved, monkeypatch, capsys):
    def cells(columns):
        monkeypatch.setenv("COLUMNS", str(columns))
        monkeypatch.setenv("TTY_COMPATIBLE", "1")
        monkeypatch.setenv("FORCE_COLOR", "1")
        monkeypatch.setenv("TERM", "xterm")
        show.results(reserved, every_point=False)
        lines = capsys.readouterr().out.splitlines()
        rows = [line for line in lines if re.match(r"(OFDM|Tone reservation|own) +[\d-]", line)]
        return max(map(len, rows)), sorted(re.findall(r"\d+\.\d+", " ".join(rows)))

    (wide, whole), (narrow, parted) = cells(300), cells(60)
    assert (narrow <= 60 < wide, parted) == (True, whole)


def test_giving_up_rate_wins_neither_a_tuning_nor_the_headline(tmp_path):
    table = '{type="tone-reservation", threshold_db=3, %s}'
    schemes = (f"schemes.tuned={table % 'tune={tones=[32,4]}'}", f"schemes.half={table % 'tones=32'}")
    run = run_in(tmp_path, *SHORT, *schemes, "sweep.schemes=dft-s-ofdm,tuned,half")
    spread, tuned, half = run.best
    many, few = tried_by(run)
    assert many.output_dbm - many.reserved_db > max(few.output_dbm, spread.output_dbm)
    assert (tuned.tuning, half.lost_rate_db) == ("tones=4", pytest.approx(3.01, abs=0.005))
    assert re.match(r"DFT-spread OFDM gives the most.* half .* counts as 3.01 dB against it", answer(run))
    assert "null" not in answer(run)


@pytest.mark.parametrize(("null", "noted"), [(32, True), (0, False)])
def test_a_null_that_splits_dft_spread_ofdm_is_noted(null, noted, tmp_path):
    plan = ("sweep.schemes=dft-s-ofdm", "sweep.input_dbm=[0]", f"waveform.nulls=[{null}]")
    assert ("null inside the band" in answer(run_in(tmp_path, *SHORT, *plan))) == noted


@pytest.fixture(scope="module")
def spur(tmp_path_factory):
    folder, samples = tmp_path_factory.mktemp("spur"), build_frame(FrameFormat("ofdm", blocks=40)).samples
    turns = round(0.18 * len(samples)) * np.arange(len(samples)) / len(samples)
    np.save(folder / "spur.npy", samples + 10 ** (-45 / 20) * np.exp(2j * np.pi * turns))
    file = 'schemes.own={type="file", path="spur.npy", rate_hz=5e6, bandwidth_hz=5e5}'
    limit = mask("start_hz=4e5, stop_hz=9e6, bandwidth_hz=1e4, limit_dbc=-50")
    return run_in(folder, file, limit, "sweep.schemes=own", "sweep.input_dbm=[-10]")


def test_a_files_own_spur_is_not_put_down_to_distortion(spur):
    assert spur.analyze()[0].played_mask_db == pytest.approx(-5, abs=0.1)
    assert spur.best[0].cause == "waveform"
    assert "lower the sweep" not in answer(spur)
    (absolute,) = testbed.open_log(spur.path, [mask("start_hz=4e5, bandwidth_hz=1e4, limit_dbm=-30")]).best
    assert (absolute.cause, "lower the sweep" in absolute.advice) == ("waveform", True)


def test_warnings_of_a_mask_go_with_that_mask(spur):
    assert any("mask is missed" in warning for warning in spur.warnings)
    assert not any("mask" in text for text in testbed.open_log(spur.path, ["limits.mask=false"]).warnings)
    assert testbed.open_log(spur.path, ["limits.evm_db=-20"]).warnings == spur.warnings


def test_a_band_too_narrow_to_resolve_is_called_that(spur):
    narrow = testbed.open_log(spur.path, [mask("start_hz=4e5, bandwidth_hz=1, limit_dbc=-40")])
    assert "not judged: the record, or its segment, is too short to resolve a band of 1 Hz" in answer(narrow)


def test_notes_on_a_mask_are_not_repeated(spur):
    limit = mask("start_hz=4e5, stop_hz=9e6, bandwidth_hz=1e4, limit_dbm=0")
    for run in (spur, testbed.open_log(spur.path, [limit])):
        summary = "\n".join([answer(run), *tables.cautions(run)])
        assert summary.count("uncalibrated") == 1
        assert summary.count("where seen") <= 2  # the headline's few words, and how far it was seen
        assert "partly seen" not in str(tables.best_rows(run, tables.conditions(run)[0]))
