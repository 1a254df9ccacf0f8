"""Archives of arrays, WAV, .iqw, I and Q in two files, spectra, and raw formats that look wrong."""

import struct
import zipfile

import numpy as np
import pytest
from scipy.io import savemat, wavfile

from captures.formats import read_samples
from captures.formats.choice import SeveralSignalsError


def signal(share=0.25, count=4096, offset=0.0, seed=1):
    """Noise over a share of the rate, with an RMS of 0.2."""
    spectrum = np.random.default_rng(seed).normal(size=(count, 2)) @ [1, 1j]
    samples = np.fft.ifft(spectrum * (np.abs(np.fft.fftfreq(count) - offset) <= share / 2))
    return 0.2 * samples / samples.std()


def pairs(samples):
    return np.stack([samples.real, samples.imag], axis=1)


SAMPLES = signal()
TIMES = np.arange(4096) / 1e8


def save(path, variables):
    savemat(path, variables) if path.suffix == ".mat" else np.savez_compressed(path, **variables)


@pytest.mark.parametrize("name", ["a.mat", "a.npz"])
@pytest.mark.parametrize(
    "variables",
    [
        {"iq": SAMPLES, "fs": 1e8, "note": "run 3"},
        {"iq": SAMPLES, "t": TIMES, "f": np.arange(4096.0)},
        {"Ichannel": SAMPLES.real, "Qchannel": SAMPLES.imag, "time_baseband": TIMES},
        {"rxi": SAMPLES.real, "rxq": SAMPLES.imag, "t_us": TIMES * 1e6},
        {"yre": SAMPLES.real, "yim": SAMPLES.imag, "tVec": TIMES},
        {"time_signal": SAMPLES, "dt": 1e-8},
        {"rx": SAMPLES, "t_tx": TIMES / 2, "t_rx": TIMES},
        {"Y": SAMPLES, "XDelta": 1e-8, "XDomain": 2, "XUnit": "Sec"},
    ],
)
def test_the_signal_and_its_rate_are_found_among_variables(tmp_path, name, variables):
    save(tmp_path / name, variables)
    recording = read_samples(tmp_path / name)
    assert np.array_equal(recording.samples, SAMPLES)
    assert (recording.sample_rate_hz, recording.notes) == (1e8, ())


def test_a_rate_is_found_in_a_struct_of_settings(tmp_path):
    savemat(tmp_path / "a.mat", {"y": SAMPLES, "params": {"fs": 1e8}})
    assert read_samples(tmp_path / "a.mat").sample_rate_hz == 1e8


def test_several_signals_are_listed(tmp_path):
    np.savez(tmp_path / "a.npz", a=SAMPLES, i=SAMPLES.real, q=SAMPLES.imag)
    with pytest.raises(SeveralSignalsError) as caught:
        read_samples(tmp_path / "a.npz")
    recording = read_samples(tmp_path / "a.npz", channel="I,Q")
    assert (recording.channel, recording.channels) == ("i,q", caught.value.channels) == ("i,q", ("a", "i,q"))


def test_npz_never_unpickles(tmp_path):
    np.savez(tmp_path / "a.npz", settings=np.array({"fs": 1}, object), x=SAMPLES)
    np.savez(tmp_path / "b.npz", settings=np.array({"x": SAMPLES}, object))
    assert np.array_equal(read_samples((tmp_path / "a.npz").rename(tmp_path / "a.dat")).samples, SAMPLES)
    with pytest.raises(ValueError, match="Pickled objects are never loaded"):
        read_samples(tmp_path / "b.npz")


@pytest.mark.parametrize(
    ("count", "padding", "cause"), [(150_000_000, 0, "past the limit"), (4, 10**6, "not of the size")]
)
def test_npz_sizes_are_checked_before_inflating(tmp_path, count, padding, cause):
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        for name in ("a.npy", "b.npy"):
            with archive.open(name, "w") as member:
                header = {"descr": "<c8", "fortran_order": False, "shape": (count,)}
                np.lib.format.write_array_header_1_0(member, header)
                member.write(bytes(padding))
    with pytest.raises(ValueError, match=cause):
        read_samples(tmp_path / "a.npz")


@pytest.mark.parametrize(
    ("dtype", "scale", "zero"),
    [("u1", 2**7, 128), ("i2", 2**15, 0), ("i4", 2**31, 0), ("f4", 1, 0), ("f8", 1, 0)],
)
def test_wav_as_scipy_writes_it(tmp_path, dtype, scale, zero):
    values = pairs(SAMPLES) * scale + zero
    wavfile.write(tmp_path / "a.wav", 192_000, (np.rint(values) if scale > 1 else values).astype(dtype))
    recording = read_samples(tmp_path / "a.wav")
    assert np.abs(recording.samples - SAMPLES).max() < (0.71 / scale if scale > 1 else 1e-7)
    assert (recording.sample_rate_hz, recording.overrange) == (192_000, False)
    assert np.array_equal(read_samples(tmp_path / "a.wav", channel=2).samples, recording.samples.imag)


def test_wav_of_24_bits_in_an_extensible_rf64_file(tmp_path):
    data = np.rint(pairs(SAMPLES) * 2**23).astype("<i4").view("u1").reshape(-1, 4)[:, :3].tobytes()
    chunks = [
        b"RF64\xff\xff\xff\xffWAVE",
        struct.pack("<4sIQQQI", b"ds64", 28, 0, len(data), 4096, 0),
        struct.pack("<4sIHHIIHHHHIH14x", b"fmt ", 40, 0xFFFE, 2, 10**7, 6 * 10**7, 6, 24, 22, 24, 3, 1),
        b"auxi\3\0\0\0odd\0data\xff\xff\xff\xff",
    ]
    (tmp_path / "a.iq").write_bytes(b"".join([*chunks, data, b"LIST\0\0\0\0"]))
    recording = read_samples(tmp_path / "a.iq")
    assert np.abs(recording.samples - SAMPLES).max() < 2**-23
    assert (recording.sample_rate_hz, recording.notes) == (1e7, ())


def test_wav_that_is_clipped_unfinished_or_cut_short(tmp_path):
    path = tmp_path / "a.wav"
    wavfile.write(path, 8000, (np.clip(4 * pairs(SAMPLES), -1, 1) * 32767).astype("i2"))
    assert read_samples(path).overrange
    content = path.read_bytes()
    path.write_bytes(content[:40] + bytes(4) + content[44:])
    assert (len(read_samples(path).samples), "no length" in read_samples(path).notes[0]) == (4096, True)
    for length in (10, 30, 44, 4000):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="cut short"):
            read_samples(path)


@pytest.mark.parametrize("in_blocks", [True, False])
def test_the_order_of_an_iqw_file_is_told_or_asked_for_but_never_wrong(tmp_path, in_blocks):
    def read(samples, **options):
        (pairs(samples).T if in_blocks else pairs(samples)).astype("<f4").tofile(tmp_path / "a.iqw")
        return read_samples(tmp_path / "a.iqw", **options).samples

    for share, offset in ((0.02, 0), (0.25, 0), (0.25, 0.1), (0.5, 0), (0.8, 0)):
        samples = signal(share, offset=offset) + 0.02
        assert np.abs(read(samples) - samples).max() < 1e-7
    for offset in np.linspace(-0.45, 0.45, 19):
        samples = signal(0.1, offset=offset)
        try:
            error = np.abs(read(samples) - samples).max()
        except ValueError:
            assert abs(offset) > 0.12
        else:
            assert error < 1e-7
    with pytest.raises(ValueError, match=r"--format iqw-blocks .* --format cf32"):
        read(signal(1))
    assert np.abs(read(signal(1), format="iqw-blocks" if in_blocks else "cf32") - signal(1)).max() < 1e-7


def test_i_and_q_in_two_files(tmp_path, monkeypatch):
    (tmp_path / "a,b").mkdir()
    monkeypatch.chdir(tmp_path)
    for name, values in {"i": SAMPLES.real, "q": SAMPLES.imag, "short": SAMPLES.imag[1:]}.items():
        np.savetxt(f"a,b/{name}.txt", values)
    np.save("x,y.npy", SAMPLES)
    for name in ("a,b/i.txt,a,b/q.txt", "a,b/i.txt, q.txt", f"a,b/i.txt,{tmp_path}/a,b/q.txt", "x,y.npy"):
        assert np.array_equal(read_samples(name).samples, SAMPLES)
    assert "its name says Q" in read_samples("a,b/q.txt,i.txt").notes[0]
    causes = {"short.txt": "4096 samples and Q has 4095", "i.txt": "same file", "x,y.npy": "I,Q already"}
    for second, cause in (causes | {"none.txt": "^none.txt does not exist"}).items():
        with pytest.raises((ValueError, FileNotFoundError), match=cause):
            read_samples(f"a,b/i.txt,{second}")
    np.savetxt("q.txt", SAMPLES.real)
    with pytest.raises(ValueError, match="Q could be"):
        read_samples("a,b/i.txt,q.txt")


@pytest.mark.parametrize("version", ["4", "5"])
@pytest.mark.parametrize(
    "variables",
    [
        {"XDelta": 97656.25, "XStart": -5e7, "XDomain": 1, "XUnit": "Hz"},
        {"XDelta": 0.5, "XUnit": "Hz"},
        {"XDelta": 0.5, "XDomain": 1},
        {"XDelta": 97656.25},
        {"freq": np.linspace(1e9, 2e9, 4096)},
        {"f": np.linspace(0, 5e7, 4096), "fs": 1e8, "Y": np.abs(SAMPLES)},
    ],
)
def test_a_spectrum_in_a_matlab_file_is_refused_as_one(tmp_path, variables, version):
    savemat(tmp_path / "a.mat", {"Y": SAMPLES} | variables, format=version)
    with pytest.raises(ValueError, match="a spectrum"):
        read_samples(tmp_path / "a.mat")


@pytest.mark.parametrize(
    ("head", "row"),
    [
        ("XDelta,0.5\nXUnit,Hz\nY\n", "{i},{q}"),
        ("Type;FSW-26;\nx-Unit;Hz;\ny-Unit;dBm;\nValues;50;\n", "{f};{i};"),
        ("Trace\nX Axis Units,Hz\nY Axis Units,dBm\nDATA\n", "{f},{i}"),
        ("Horizontal Units,Hz\nTIME,MATH1\n", "{f},{i}"),
        ("Freq(Hz),real,imag\n", "{f},{i},{q}"),
        ("X (MHz),Trace 1\n", "{f},{i}"),
        ("X,MATH\nHz,Volt\n", "{f},{i}"),
        ("", "{f},{i}"),
    ],
)
def test_a_spectrum_in_a_table_is_refused_as_one(tmp_path, head, row):
    rows = [row.format(f=1e9 + 1e5 * n, i=z.real, q=z.imag) for n, z in enumerate(SAMPLES[:50])]
    (tmp_path / "a.csv").write_text(head + "\n".join(rows) + "\n")
    with pytest.raises(ValueError, match="a spectrum"):
        read_samples(tmp_path / "a.csv")


@pytest.mark.parametrize("units", ["Second,Volt,Volt", "Second,Value,Value"])
def test_a_siglent_export(tmp_path, units):
    head = "Record Length,Analog:200\nSample Interval,CH1:0.0000000100000 CH3:0.0000000100000\n"
    head += f"Vertical Units,CH1:V CH3:V,,,\nHorizontal Units,us,,,\nModel Number,SDS,,,\nSource,CH1,CH3\n{units}\n"
    rows = [f" {t:.11f},{z.real},{z.imag}\n" for t, z in zip(TIMES, SAMPLES[:200], strict=False)]
    (tmp_path / "a.csv").write_text(head + "".join(rows))
    recording = read_samples(tmp_path / "a.csv", channel="CH3")
    assert np.array_equal(recording.samples, SAMPLES[:200].imag)
    assert (recording.sample_rate_hz, recording.channels) == (1e8, ("CH1", "CH3"))
    (tmp_path / "a.csv").write_text(head + "".join(rows[:150]))
    with pytest.raises(ValueError, match="declares 200 rows and holds 150"):
        read_samples(tmp_path / "a.csv")


def test_two_untitled_columns_are_i_and_q_with_a_note(tmp_path):
    np.savetxt(tmp_path / "a.csv", pairs(SAMPLES[:50]), delimiter=",")
    assert "oscilloscope's two channels" in read_samples(tmp_path / "a.csv").notes[0]
    assert read_samples(tmp_path / "a.csv", channel="1,2").notes == ()


RAW = {
    "cf32": "<f4",
    "cf32_be": ">f4",
    "cf64": "<f8",
    "ci16": "<i2",
    "ci16_be": ">i2",
    "ci8": "i1",
    "cu8": "u1",
}


def stored(samples, name):
    dtype = np.dtype(RAW[name])
    if dtype.kind == "f":
        return pairs(samples).astype(dtype)
    return np.rint((pairs(samples) + (dtype.kind == "u")) * 2 ** (8 * dtype.itemsize - 1)).astype(dtype)


@pytest.mark.parametrize("true", RAW)
@pytest.mark.parametrize("share", [0.1, 1])
def test_a_wrong_raw_format_is_told_the_right_one(tmp_path, true, share):
    stored(signal(share), true).tofile(tmp_path / "a.bin")
    for forced in RAW.keys() - {true}:
        try:
            said = " ".join(read_samples(tmp_path / "a.bin", format=forced).notes) + "."
        except ValueError as error:
            said = str(error)
        assert f"try --format {true}." in said, forced


@pytest.mark.parametrize("name", RAW)
def test_the_right_raw_format_gets_no_warning(tmp_path, name):
    tone = np.exp(0.7j * np.arange(4096))
    symbols = np.random.default_rng(5).choice([-0.5, 0.5], (4096, 2)) @ [1, 1j]
    burst = np.concatenate([SAMPLES, 1e-4 * signal(1), np.zeros(4096)])
    kinds = [
        SAMPLES,
        signal(1),
        SAMPLES / 30,
        SAMPLES / 1000,
        SAMPLES.real + 0j,
        SAMPLES / 9 + 0.5 + 0.5j,
        burst,
    ]
    kinds += [0.99 * tone, 0.01 * tone, symbols, symbols + SAMPLES / 50, np.rint(SAMPLES * 2048) / 2048]
    for index, samples in enumerate(kinds):
        stored(samples, name).tofile(tmp_path / "a.bin")
        assert read_samples(tmp_path / "a.bin", format=name).notes == (), index


def test_a_file_with_a_header_is_not_taken_silently_as_raw(tmp_path):
    np.save(tmp_path / "a.npy", stored(SAMPLES, "ci16"))
    assert "header" in read_samples(tmp_path / "a.npy", format="ci16").notes[0]
