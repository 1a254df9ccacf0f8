"""What every format promises: round trips, safe writing, and telling formats apart."""

from dataclasses import replace

import numpy as np
import pytest

from captures.formats import FORMATS, read_samples, scaled_to_fit, write_samples
from captures.recording import MAX_SAMPLES, Recording

SAMPLES = np.random.default_rng(2).uniform(-0.7, 0.7, (200, 2)) @ [1, 1j]
METADATA = {"frame": {"scheme": "da-frfdm", "side_info": [1, 1559], "taper": None}, "by": "Zoë {1}"}
RECORDING = Recording(SAMPLES, 30.72e6, 2.4e9, METADATA)
STEPS = {
    "wv": 2**-15,
    "ci16": 2**-15,
    "ci16_be": 2**-15,
    "ri16": 2**-15,
    "ci8": 2**-7,
    "cu8": 2**-7,
    "ri8": 2**-7,
}
READ_ONLY = ("iq.tar", "npz", "wav", "scope", "isf", "iqw", "iqw-blocks")
WRITTEN = [name for name in FORMATS if name not in READ_ONLY]


def fitting(name):
    return replace(RECORDING, samples=SAMPLES.real) if name.startswith("r") else RECORDING


@pytest.mark.parametrize("name", [*WRITTEN, "sigmf-meta", "sigmf-data", "tsv", "4GHz"])
def test_samples_rate_carrier_and_metadata_survive(tmp_path, name):
    path = tmp_path / f"a_2.{name}"
    written = write_samples(path, fitting(name))
    back = read_samples(path)
    assert sorted(written) == sorted(tmp_path.iterdir())
    assert np.abs(back.samples - fitting(name).samples).max() < STEPS.get(name, 1e-7)
    assert (back.sample_rate_hz, back.frequency_hz, back.metadata) == (30.72e6, 2.4e9, METADATA)
    assert (back.notes, back.overrange) == ((), False)


@pytest.mark.parametrize("name", ["a", "a.mat", "a.csv"])
def test_a_real_record_stays_real_until_given_its_carrier(tmp_path, name):
    record = 0.5 * np.cos(2 * np.pi * 0.24 * np.arange(4000) + 1)
    write_samples(tmp_path / name, Recording(record, 10e9))
    assert not np.iscomplexobj(read_samples(tmp_path / name).samples)
    for bandwidth_hz, rate_hz in ((None, 10e9 / 3), (400e6, 500e6)):
        recording = read_samples(tmp_path / name, carrier_hz=2.4e9, bandwidth_hz=bandwidth_hz)
        assert recording.samples == pytest.approx(0.5 * np.exp(1j), abs=1e-4)
        assert (recording.sample_rate_hz, recording.frequency_hz) == (rate_hz, 2.4e9)


def test_a_missing_or_contrary_option_is_named(tmp_path):
    write_samples(tmp_path / "a.bin", Recording(SAMPLES), format="float32")
    write_samples(tmp_path / "a.mat", RECORDING)
    write_samples(tmp_path / "a.npy", Recording(SAMPLES.real))
    assert read_samples(tmp_path / "a.bin", format="cf32").sample_rate_hz is None
    assert read_samples(tmp_path / "a.bin", format="cf32", rate_hz=5).sample_rate_hz == 5
    assert read_samples(tmp_path / "a.mat", rate_hz=30.72e6).sample_rate_hz == 30.72e6
    for flag, attempt in [
        ("--format cf32", lambda: read_samples(tmp_path / "a.bin")),
        ("--format x is not known", lambda: read_samples(tmp_path / "a.bin", format="x")),
        ("Leave out --rate", lambda: read_samples(tmp_path / "a.mat", rate_hz=30e6)),
        ("--rate must be", lambda: read_samples(tmp_path / "a.npy", rate_hz=np.nan)),
        ("Give --rate", lambda: read_samples(tmp_path / "a.npy", carrier_hz=1e9)),
        ("--channel", lambda: read_samples(tmp_path / "a.npy", channel=2)),
        ("Give --rate", lambda: write_samples(tmp_path / "b.wv", Recording(SAMPLES))),
        ("Give --carrier", lambda: write_samples(tmp_path / "b.cf32", Recording(SAMPLES.real))),
        ("Use an ending", lambda: write_samples(tmp_path / "b.iq.tar", RECORDING)),
        ("--format is npy", lambda: write_samples(tmp_path / "b.csv", RECORDING, format="npy")),
    ]:
        with pytest.raises(ValueError, match=flag):
            attempt()


@pytest.mark.parametrize(
    ("name", "taken"), [("a", "a.sigmf-data"), ("a", "a.sigmf-meta"), ("a.wv", "a.wv.json")]
)
def test_none_of_a_recordings_files_is_replaced_without_force(tmp_path, name, taken):
    (tmp_path / taken).write_text("mine")
    with pytest.raises(FileExistsError, match="--force"):
        write_samples(tmp_path / name, RECORDING)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
    write_samples(tmp_path / name, RECORDING, force=True)
    assert read_samples(tmp_path / name).metadata == METADATA


@pytest.mark.parametrize("name", ["a", "a.mat", "a.csv"])
@pytest.mark.parametrize("change", [{"metadata": {"x": np.nan}}, {"samples": SAMPLES * np.nan}])
def test_a_refused_recording_leaves_no_file(tmp_path, name, change):
    with pytest.raises(ValueError, match=r"JSON|not finite"):
        write_samples(tmp_path / name, replace(RECORDING, **change))
    assert not list(tmp_path.iterdir())


def test_a_sidecar_follows_the_samples_not_the_bytes(tmp_path):
    path = tmp_path / "a.csv"
    write_samples(path, RECORDING)
    path.write_bytes(path.read_text().replace(",", ";").replace(".", ",").encode("utf-16"))
    assert read_samples(path).metadata == METADATA
    path.write_text("I,Q\n0.1,0.2\n")
    stale = read_samples(path)
    assert (stale.metadata, stale.sample_rate_hz) == ({}, None)
    assert stale.notes == ("a.csv.json was ignored: it was written for other samples",)
    assert write_samples(path, Recording(SAMPLES), force=True) == list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["a.wv", "a.ci16"])
@pytest.mark.parametrize(("gain", "cause"), [(3, "would clip"), (1e-4, "lost in the rounding")])
def test_integer_formats_neither_clip_nor_drown_a_signal(tmp_path, name, gain, cause):
    recording = replace(RECORDING, samples=SAMPLES * gain)
    with pytest.raises(ValueError, match=cause):
        write_samples(tmp_path / name, recording)
    scaled = scaled_to_fit(name, recording)
    write_samples(tmp_path / name, scaled)
    assert cause in scaled.notes[0]
    assert read_samples(tmp_path / name).samples == pytest.approx(SAMPLES / np.abs(SAMPLES).max(), abs=5e-5)
    assert scaled_to_fit(name, RECORDING) is RECORDING


@pytest.mark.parametrize(
    ("name", "dtype", "top"), [("ci16", "<i2", 32767), ("ci16", "<i2", 32752), ("ci8", "i1", 127)]
)
def test_clipping_is_told_from_a_signal_at_full_scale(tmp_path, name, dtype, top):
    noise = np.random.default_rng(3).normal(size=20_000)
    sine = np.sin(0.1234 * np.arange(20_000))
    for values, clipped in (
        (np.clip(noise / 3, -1, 1), True),
        (noise / np.abs(noise).max(), False),
        (sine, False),
    ):
        np.rint(values * top).astype(dtype).tofile(tmp_path / "a")
        assert read_samples(tmp_path / "a", format=name).overrange is clipped


@pytest.mark.parametrize(
    ("name", "content", "what"),
    [
        ("a.wfm", b"\1\2", "Tektronix or Rigol waveform"),
        ("a.ISF", b"1,2\n", "ISF"),
        ("a.xlsx", b"PK\3\4", "a spreadsheet, which"),
        ("renamed.csv", b"PK\3\4", "spreadsheet"),
        ("a.h5", b"\x89HDF\r\n", "HDF5"),
        ("a.bin", b"AG10\0\0", "Keysight"),
        ("a.pkl", b"\x80\4", "pickle"),
        ("a.npy", b"", "empty"),
        ("a.mat", b"version https://git-lfs", "Git LFS"),
    ],
)
def test_other_formats_are_refused_by_name(tmp_path, name, content, what):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(ValueError, match=what):
        read_samples(tmp_path / name)


@pytest.mark.parametrize("name", ["wv", "mat", "npy"])
def test_a_renamed_file_is_known_by_its_first_bytes(tmp_path, name):
    write_samples(tmp_path / "a.dat", RECORDING, format=name)
    assert read_samples(tmp_path / "a.dat").metadata == METADATA


@pytest.mark.parametrize("name", ["sigmf", "sigmf-data", "wv", "mat", "npy", "cf32", "ci16"])
def test_a_file_cut_short_is_refused(tmp_path, name):
    path = tmp_path / f"a.{name}"
    write_samples(path, RECORDING)
    content = path.read_bytes()
    for length in (3, 71, 131, 701):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"cut short|not an R&S"):
            read_samples(path)


@pytest.mark.parametrize("name", ["sigmf", "sigmf-meta", "wv", "mat", "npy", "csv"])
def test_damage_gives_samples_or_a_message_and_never_a_crash(tmp_path, name):
    path = tmp_path / f"a.{name}"
    write_samples(path, replace(RECORDING, samples=SAMPLES[:8]))
    content = np.frombuffer(path.read_bytes(), "u1")
    generator = np.random.default_rng(4)
    messages = []
    for _ in range(100):
        damaged = content.copy()
        damaged[generator.integers(min(len(content), 4096), size=2)] = generator.integers(256, size=2)
        path.write_bytes(damaged.tobytes())
        try:
            assert np.isfinite(read_samples(path).samples).all()
        except (ValueError, FileNotFoundError) as error:
            messages.append(str(error))
    assert len(messages) > 10
    assert all(str(tmp_path) in message for message in messages)


def test_a_raw_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "a.ri8").open("wb") as file:
        file.truncate(MAX_SAMPLES + 1)
    with pytest.raises(ValueError, match="past the limit"):
        read_samples(tmp_path / "a.ri8")
