import json

import numpy as np
import pytest

from calibration.paths import Response, RfPath, parse_touchstone
from testbed import FileOptions, describe_file
from testbed.config.bench import PathTable

# S21 is 0.1 and then 0.01; S12 differs, so that a swap shows.
ROWS = "1 0 0 0.1 0 0.5 0 0 0\n2 0 0 0.01 180 0.5 0 0 0\n"
PAD = "! a pad\n# GHz S MA R 50\n" + ROWS
V2 = "[Version] 2.0\n# GHz S MA R 50\n[Number of Ports] 2\n[Number of Frequencies] 2\n"


def test_real_files_give_their_known_values(data):
    files = {n: e for n, e in json.loads((data / "expected.json").read_text()).items() if n.endswith("s2p")}
    assert len(files) == 4
    for name, expected in files.items():
        response = parse_touchstone((data / name).read_text("utf-8"), name)
        frequency_hz, gain_db = expected["s21_db_at"]
        assert len(response.s21) == expected["n"]
        assert response.frequencies_hz[[0, -1]] == pytest.approx(expected["f_hz"])
        assert response.s21[0] == pytest.approx(complex(*expected["s21_first"]))
        assert response.gain_db(frequency_hz) == pytest.approx(gain_db, abs=1e-4)


SPELLINGS = {
    "plain": PAD,
    "windows": "\ufeff" + PAD.replace("\n", "\r\n"),
    "case and tabs": PAD.upper().replace(" ", "\t"),
    "decimal commas": PAD.replace(".", ","),
    "commas between": "#\n" + ROWS.replace(" ", ","),
    "options reordered": "# R 50 MA GHz\n" + ROWS,
    "dB": "# MHz S DB\n1000 -99 0 -20 0 -6 0 -99 0 ! note\n\n2000 -99 0 -40 180 -6 0 -99 0",
    "real, imaginary": "# Hz RI\n1e9 0 0 0.1 0 0.5 0 0 0\n2e9 0 0 -0.01 0 0.5 0 0 0\n",
    "noise block": PAD + "1 0.5 0.1 20 0.2\n2 0.6 0.1 20 0.2\n",
    "noise at the last frequency": PAD + "2 0.6 0.1 20 0.2\n",
    "version 2": V2 + "[Two-Port Data Order] 12_21\n[Reference]\n50\n50\n[Begin Information]\nx\n"
    "[End Information]\n[Network Data]\n1 0 0 0.5 0\n0.1 0 0 0\n2 0 0 0.5 0 0.01 180 0 0\n"
    "[Noise Data]\n3 0.5 0.1 20 0.2\n[End]\n",
    "triangle": V2 + "[Matrix Format] Upper\n[Network Data]\n1 0 0 0.1 0 0 0\n2 0 0 0.01 180 0 0\n",
}


@pytest.mark.parametrize("text", SPELLINGS.values(), ids=SPELLINGS)
@pytest.mark.parametrize("name", ["PAD.S2P", "pad.txt"])
def test_every_spelling_gives_the_same_response(text, name):
    response = parse_touchstone(text, name)
    assert response.frequencies_hz == pytest.approx([1e9, 2e9])
    assert response.s21 == pytest.approx([0.1, -0.01])


@pytest.mark.parametrize("form", ["# RI R 75\n{}\n", "# RI\n{}\n! Port Impedance 75 0 75 0\n"])
def test_another_reference_is_renormalised(form):
    # 150 Ω in series passes 2·75/(2·75 + 150) between 75 Ω ports, and 100/250 between 50 Ω ports.
    response = parse_touchstone(form.format("1 0.5 0 0.5 0 0.5 0 0.5 0"), "series.s2p")
    assert response.s21 == pytest.approx([0.4], abs=1e-6)


@pytest.mark.parametrize(
    ("text", "name", "cause"),
    [
        ("# GHz\n1 0 0\n", "a.s1p", "1-port"),
        ("# GHz\n1 0 0\n2 0 0\n3 0 0\n", "a.s2p", "one-port"),
        (PAD, "a.s4p", "4-port"),
        (PAD + "3 0 0 0.1 0", "a.s2p", "line 5 has 5 of the 9"),
        (PAD.replace("0.1 0 ", "0.1 "), "a.s2p", "line 3 has 8 of the 9"),
        (PAD.replace("0.01", "NaN"), "a.s2p", "line 4.*not finite"),
        (PAD.replace("0.01", "n/a"), "a.s2p", "line 4.*not a number"),
        (PAD + "1.5 0 0 0.1 0 0.5 0 0 0\n", "a.s2p", "falls at line 5"),
        (PAD.replace(" S ", " Z "), "a.s2p", "Z-parameters"),
        (PAD.replace("GHz", "THz"), "a.s2p", "thz"),
        (PAD.replace("R 50", "R 0"), "a.s2p", "impedance"),
        ("# DB\n1 0 0 1e9 0 0 0 0 0", "a.s2p", "not finite"),
        (ROWS, "a.s2p", "option line"),
        ("# GHz\n", "a.s2p", "no data"),
        (V2 + ROWS.splitlines()[0], "a.ts", "declares 2 frequencies and holds 1"),
        (V2.replace("Ports] 2", "Ports] 99999999") + ROWS, "a.ts", "99999999-port"),
    ],
)
def test_bad_files_are_refused_with_their_name_and_the_cause(text, name, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        parse_touchstone(text, name)


def test_gain_is_interpolated_in_db_whatever_the_phase_does():
    assert parse_touchstone(PAD, "pad").gain_db([1e9, 1.5e9, 2e9]) == pytest.approx([-20, -30, -40])


@pytest.mark.parametrize("frequency_hz", [0.99e9, [1.5e9, 2.01e9], np.nan])
def test_gain_is_never_extrapolated(frequency_hz):
    with pytest.raises(ValueError, match="pad covers 1000 to 2000 MHz"):
        parse_touchstone(PAD, "pad").gain_db(frequency_hz)


def test_a_path_adds_its_parts():
    pad = parse_touchstone(PAD, "pad")
    assert RfPath(3, (pad, pad)).gain_db([1e9, 2e9]) == pytest.approx([-43, -83])
    assert float(RfPath(3).gain_db(7e9)) == -3
    assert RfPath(3, (pad,)) == RfPath(3, (parse_touchstone(PAD, "pad"),)) != RfPath(3)


def test_impossible_parts_are_refused():
    with pytest.raises(ValueError, match="finite"):
        RfPath(np.nan)
    with pytest.raises(ValueError, match="rise"):
        Response("x", np.array([2.0, 1.0]), np.ones(2, complex))


def several_ports(ports, header="# GHz S RI R 50\n", columns=lambda row, ports: range(1, ports + 1)):
    """S(to, from) is 0.to·from: S31 is 0.31."""
    rows = [" ".join(f"0.{row}{column} 0" for column in columns(row, ports)) for row in range(1, ports + 1)]
    return header + "".join(f"{frequency} " + "\n  ".join(rows) + "\n" for frequency in (1, 2))


@pytest.mark.parametrize("ports", [3, 4])
def test_a_way_through_three_or_four_ports_is_chosen(ports):
    text, name = several_ports(ports), f"a.s{ports}p"
    assert parse_touchstone(text, name, (1, 3)).s21 == pytest.approx([0.31, 0.31])
    assert parse_touchstone(text, name, (ports, 2)).s21 == pytest.approx([0.2 + ports / 100] * 2)
    header = (
        f"[Version] 2.0\n# GHz S RI\n[Number of Ports] {ports}\n[Reference] 50 50\n{'50 ' * (ports - 2)}\n"
    )
    lower = several_ports(
        ports, f"{header}[Matrix Format] Lower\n[Network Data]\n", lambda row, _: range(1, row + 1)
    )
    assert parse_touchstone(lower, "a.ts", (2, 3)).s21 == pytest.approx([0.32, 0.32])
    for chosen, cause in (
        (None, r"ports = \[1, "),
        ((1, 5), "two of 1 to"),
        ((2, 2), "two of"),
        ((0, 1), "two of"),
    ):
        with pytest.raises(ValueError, match=cause):
            parse_touchstone(text, name, chosen)
    with pytest.raises(ValueError, match="cut short"):
        parse_touchstone(text[: text.rindex("\n ")], name, (1, 2))


def test_a_bench_file_names_the_ports_and_info_lists_them(tmp_path):
    (tmp_path / "coupler.s3p").write_text(several_ports(3))
    (tmp_path / "pad.s2p").write_text(PAD)
    table = PathTable(touchstone=["pad.s2p", {"file": "coupler.s3p", "ports": [1, 3]}])
    assert table.load(tmp_path).gain_db(1e9) == pytest.approx(20 * np.log10(0.031))
    with pytest.raises(ValueError, match=r"must be a list of files, such as .* ports = "):
        PathTable(touchstone=[{"file": "coupler.s3p", "port": 3}])
    described = describe_file(tmp_path / "pad.s2p")
    assert [described[key] for key in ("ports", "frequencies", "start_hz", "stop_hz")] == [2, 2, 1e9, 2e9]
    assert described["s21"] == pytest.approx({"min_db": -40, "max_db": -20})


def test_a_real_splitter(data):
    described = describe_file(data / "scikit-rf/EP2C+_Plus25DegC_Unit1.S3P", FileOptions(carrier_hz=3.5e9))
    assert (described["ports"], described["s21"]["gain_db"]) == (3, pytest.approx(-3.46, abs=0.005))
