"""An amplifier's input and output, however their owner keeps them."""

import shutil
import tarfile

import numpy as np
import pytest
from scipy.io import savemat

from testbed import FileOptions
from testbed.offline.pairing import read_pair
from testbed.offline.sides import Side, only
from tests.captures.test_scopes import keysight
from tests.testbed.helpers import command, json_of


def _drive(count=4096, share=0.2):
    spectrum = np.random.default_rng(1).normal(size=(count, 2)) @ [1, 1j]
    samples = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(count)) < share / 2))
    return samples / samples.std()


def _amplified(samples):
    return samples / (1 + np.abs(samples / 2) ** 4) ** 0.25


def _nmse_db(output, drive):
    error = output - drive * np.vdot(drive, output) / np.vdot(drive, drive)
    return 10 * np.log10(np.vdot(error, error).real / np.vdot(output, output).real)


X = _drive()
Y = _amplified(X)
NMSE_DB = pytest.approx(_nmse_db(Y, X), abs=0.05)
TIMES = np.arange(len(X)) / 1e8


def table(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.7g", ",", header=header, comments="")


PAIRS = {
    "a.mat": lambda path: savemat(path, {"response": Y, "drive": X, "time_baseband": TIMES}),
    "xy.mat": lambda path: savemat(path, {"x": X, "y": Y, "coefficients": X[:9], "Fs": 1e8}),
    "struct.mat": lambda path: savemat(path, {"meas": {"paIn": X, "paOut": Y, "fs": 1e8}}),
    "structs.mat": lambda path: savemat(
        path, {side: {"I": z.real, "Q": z.imag, "t": TIMES} for side, z in (("tx", X), ("rx", Y))}
    ),
    "columns.mat": lambda path: savemat(path, {"x": np.stack([X.real, X.imag]), "y": Y, "dt": 1e-8}),
    "a.npz": lambda path: np.savez(path, tx_i=X.real, tx_q=X.imag, i=Y.real, q=Y.imag, fs=1e8),
    "a.csv": lambda path: table(path, "time,I_in,Q_in,I_out,Q_out", TIMES, X.real, X.imag, Y.real, Y.imag),
    "glued.csv": lambda path: table(path, "t_bb,Iout,Qout,Iin,Qin", TIMES, Y.real, Y.imag, X.real, X.imag),
}


@pytest.mark.parametrize("name", PAIRS)
def test_one_file_is_enough_where_its_names_are_plain(tmp_path, caplog, name):
    PAIRS[name](tmp_path / name)
    for reference in (None, tmp_path / name):
        caplog.clear()
        seen, sent = read_pair(tmp_path / name, reference, FileOptions())
        assert max(np.abs(seen.samples - Y).max(), np.abs(sent.samples - X).max()) < 1e-6
        assert seen.sample_rate_hz == sent.sample_rate_hz == pytest.approx(1e8)
        assert "as the output" in caplog.text


def test_measure_and_fit_take_one_file_or_four(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    savemat("pair.mat", {"drive": X, "response": Y})
    savemat("ab.mat", {"a": X, "b": Y, "c": X[::-1]})
    for name, values in {"xi": X.real, "xq": X.imag, "yi": Y.real, "yq": Y.imag}.items():
        np.savetxt(f"{name}.txt", values)
    for words in (
        "pair.mat",
        "pair.mat --reference-channel drive",
        "ab.mat --channel b --reference-channel a",
        "ab.mat --channel b --reference pair.mat",
        "yi.txt,yq.txt --reference xi.txt,xq.txt",
        "yi.txt,yq.txt --reference ab.mat --reference-channel a",
    ):
        assert json_of("measure", *words.split())["nmse_db"] == NMSE_DB, words
    assert json_of("fit", "pair.mat", "--model", "rapp", "-o", "model.h5")["nmse_db"] < -60
    assert json_of("measure", "pair.mat", "--channel", "response")["nmse_db"] is None
    for words, advice in {
        "ab.mat": "--reference-channel",
        "ab.mat --channel b --reference ab.mat": "--reference-channel for its input",
        "yi.txt,yq.txt --reference ab.mat": "--reference-channel one of: a, b, c",
        "ab.mat --channel b --reference-channel d": "--reference-channel one of: a, b, c",
        "yi.txt": "I_FILE,Q_FILE",
    }.items():
        assert advice in command("measure", *words.split(), status=2).stderr


@pytest.fixture
def scope(tmp_path, monkeypatch):
    """Two RF channels at 1 GS/s, and the NMSE between their envelopes."""
    monkeypatch.chdir(tmp_path)
    drive, times = _drive(8000, 0.02), np.arange(8000) / 1e9
    channels = [(z * np.exp(2j * np.pi * 250e6 * times)).real for z in (drive, _amplified(drive))]
    table("scope.csv", "TIME,CH1,CH2", times, *channels)
    table("bare.csv", "", *channels)
    table("ch1.csv", "TIME,CH1", times, channels[0])
    return pytest.approx(_nmse_db(_amplified(drive), drive), abs=0.15)


def test_a_channel_is_compared_with_the_other_by_any_name_of_its_file(tmp_path, scope):
    shutil.copy("scope.csv", "copy.csv")
    shutil.copy("bare.csv", "bare2.csv")
    (tmp_path / "link.csv").symlink_to("scope.csv")
    (tmp_path / "saved.csv").write_bytes((tmp_path / "scope.csv").read_bytes().replace(b"\n", b"\r\n"))
    for reference in ("scope.csv", tmp_path / "scope.csv", "link.csv", "copy.csv", "saved.csv", "ch1.csv"):
        words = ["scope.csv", "--channel", "2", "--reference", reference, "--carrier", "250MHz"]
        assert json_of("measure", *words)["nmse_db"] == scope, reference
    assert "first of" not in command("measure", *words[:4], "scope.csv", *words[5:]).stderr
    words = "bare.csv --channel 2 --reference bare2.csv --carrier 250MHz --rate 1GHz"
    assert json_of("measure", *words.split())["nmse_db"] == scope


def test_a_signal_is_compared_with_itself_only_on_purpose(scope, caplog):
    for capture, reference in (
        ("scope.csv", "scope.csv"),
        ("ch1.csv", "scope.csv"),
        ("scope.csv", "ch1.csv"),
    ):
        with pytest.raises(ValueError, match=r"Give --(reference-)?channel"):
            read_pair(capture, reference, FileOptions(carrier_hz=250e6))
    twice = FileOptions(carrier_hz=250e6, channel="CH2", reference_channel="2")
    for name, options in (("scope.csv", twice), ("ch1.csv", FileOptions(carrier_hz=250e6))):
        caplog.clear()
        seen, sent = read_pair(name, name, options)
        assert np.array_equal(seen.samples, sent.samples)
        assert "compared with themselves" in caplog.text


def test_a_real_vector_beside_a_capture_is_not_taken_for_its_input(tmp_path):
    savemat(tmp_path / "a.mat", {"x": np.abs(X), "y": Y})
    seen, sent = read_pair(tmp_path / "a.mat", None, FileOptions())
    assert (np.array_equal(seen.samples, Y), sent) == (True, None)


def test_two_channels_of_an_instruments_file(tmp_path):
    np.stack([X, Y], axis=1).astype("<c16").tofile(tmp_path / "data")
    fields = {"Samples": len(X), "Clock": 1e8, "Format": "complex", "DataType": "float64"}
    fields |= {"NumberOfChannels": 2, "DataFilename": "data"}
    (tmp_path / "a.xml").write_text(f"<a>{''.join(f'<{k}>{v}</{k}>' for k, v in fields.items())}</a>")
    with tarfile.open(tmp_path / "a.iq.tar", "w") as archive:
        for name in ("a.xml", "data"):
            archive.add(tmp_path / name, name)
    (tmp_path / "a.bin").write_bytes(
        keysight(list(zip("1234", [X.real, X.imag, Y.real, Y.imag], strict=True)))
    )
    for name, options in (
        ("a.iq.tar", FileOptions(reference_channel="1")),
        ("a.bin", FileOptions(channel="3,4", reference_channel="CH1,CH2")),
    ):
        seen, sent = read_pair(tmp_path / name, None, options)
        assert np.abs([seen.samples - Y, sent.samples - X]).max() < 1e-6


def test_two_columns_of_one_matrix(tmp_path):
    np.save(tmp_path / "a.npy", np.stack([X, Y], axis=1))
    savemat(tmp_path / "a.mat", {"both": np.stack([X, Y], axis=1), "window": np.ones(9)})
    for name, channel in (("a.npy", "2"), ("a.mat", "both:2")):
        seen, sent = read_pair(tmp_path / name, tmp_path / name, FileOptions(channel=channel))
        assert np.array_equal([seen.samples, sent.samples], [Y, X])


@pytest.mark.parametrize(
    "names", ["CH1 CH2", "REF1 CH2", "rx noise", "tx_out rx_in", "x y y_dpd", "gain output", "x data", "a b"]
)
def test_names_that_are_not_plain_make_no_pair(names):
    assert not all(only(side, names.split()) for side in Side)


def test_the_usable_share_of_the_rate_can_be_overridden(tmp_path):
    np.save(tmp_path / "lte.npy", _drive(16384, 0.29) + 0.01 * _drive(16384, 2))
    words = [
        "measure",
        tmp_path / "lte.npy",
        "--rate",
        "61.44MHz",
        "--bandwidth",
        "18MHz",
        "--spacing",
        "20MHz",
    ]
    assert json_of(*words)["aclr_upper_db"] is None
    expected_db = 40 - 10 * np.log10(18 / 61.44)
    assert json_of(*words, "--usable-bandwidth", "61.44MHz")["aclr_upper_db"] == pytest.approx(
        expected_db, abs=0.3
    )
