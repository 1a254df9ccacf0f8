"""Oscilloscopes' binary files: real ones, and ones made up in their layouts."""

import struct

import numpy as np
import pytest

from captures.formats import read_samples
from captures.recording import MAX_SAMPLES

CODES = np.random.default_rng(1).integers(-2000, 2000, 400).astype("<i2")
VOLTS = CODES / 1024


def keysight(traces=(("1", VOLTS), ("3", -VOLTS)), x_unit=2, segmented=False, maker=b"AG10"):
    body = b""
    for number, (label, volts) in enumerate(traces, 1):
        body += struct.pack("<5If3d2I", 140, 1, 1, len(volts), 1, 0, 0, 1e-9, 0, x_unit, 1)
        body += struct.pack("<32x24s16sdI", b"MODEL:0", label.encode(), 0, number if segmented else 0)
        body += struct.pack("<IHHI", 12, 1, 4, 4 * len(volts)) + volts.astype("<f4").tobytes()
    return maker + struct.pack("<II", 12 + len(body), len(traces)) + body


def lecroy(x_unit=b"S", segments=1):
    head = bytearray(346)
    struct.pack_into("<16s16sHHi", head, 0, b"WAVEDESC", b"LECROY_2_3", 1, 1, 346)
    for form, at, value in (
        ("i", 60, CODES.nbytes),
        ("i", 116, len(CODES)),
        ("i", 144, segments),
        ("f", 156, 1 / 1024),
        ("f", 176, 1e-9),
        ("8s", 244, x_unit),
    ):
        struct.pack_into(f"<{form}", head, at, value)
    return b"#9000001146" + head + CODES.tobytes()


def tektronix(x_unit=b"s"):
    head = bytearray(838)
    struct.pack_into("<10sBiBi", head, 0, b"\x0f\x0f:WFM#003", 4, 838 + CODES.nbytes - 15, 2, 838)
    for form, at, value in (("I", 142, 1), ("d", 168, 1 / 1024), ("d", 488, 1e-9), ("8s", 508, x_unit)):
        struct.pack_into(f"<{form}", head, at, value)
    struct.pack_into("<3I", head, 826, *[CODES.nbytes] * 3)
    return bytes(head) + CODES.tobytes()


def isf(x_unit="s"):
    head = f':WFMPRE:BYT_NR 2;BN_FMT RP;BYT_OR MSB;NR_PT 400;PT_FMT Y;XUNIT "{x_unit}";XINCR 1.0E-9;'
    head += "YMULT 9.765625E-4;YOFF 32768;YZERO 0;:CURVE #3800"
    return head.encode() + (CODES.astype(int) + 32768).astype(">u2").tobytes()


FILES = {
    "keysight.bin": keysight(),
    "rigol.bin": keysight((("CH1", VOLTS),), maker=b"RG01"),
    "a.trc": lecroy(),
    "a.wfm": tektronix(),
    "a.isf": isf(),
}


@pytest.mark.parametrize("name", FILES)
def test_each_layout_is_known_by_its_contents(tmp_path, name):
    for path in (tmp_path / name, tmp_path / "renamed.dat"):
        path.write_bytes(FILES[name])
        recording = read_samples(path)
        assert np.array_equal(recording.samples, VOLTS)
        assert recording.sample_rate_hz == 1e9


@pytest.mark.parametrize("name", FILES)
def test_a_cut_or_damaged_file_gets_a_message(tmp_path, name):
    path, content = tmp_path / name, FILES[name]
    for length in (20, 100, 400, len(content) - 2):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="cut short"):
            read_samples(path)
    generator, messages = np.random.default_rng(2), []
    for _ in range(150):
        damaged = np.frombuffer(content, "u1").copy()
        damaged[generator.integers(len(content) - 800, size=3)] = generator.integers(256, size=3)
        path.write_bytes(damaged.tobytes())
        try:
            assert np.isfinite(read_samples(path).samples).all()
        except ValueError as error:
            messages.append(str(error))
    assert messages
    assert all(message.startswith(str(path)) for message in messages)


@pytest.mark.parametrize(
    "content",
    [keysight(x_unit=6), keysight(x_unit=6, maker=b"RG01"), lecroy(b"Hz"), tektronix(b"Hz"), isf("Hz")],
    ids=range(5),
)
def test_an_fft_trace_is_refused_as_a_spectrum(tmp_path, content):
    (tmp_path / "a.bin").write_bytes(content)
    with pytest.raises(ValueError, match="a spectrum"):
        read_samples(tmp_path / "a.bin")


@pytest.mark.parametrize("name", ["keysight.bin", "rigol.bin", "a.trc", "a.wfm"])
def test_a_file_past_the_limit_is_refused_unread(tmp_path, name):
    with (tmp_path / name).open("wb") as file:
        file.write(FILES[name])
        file.truncate(4 * MAX_SAMPLES + 4)
    with pytest.raises(ValueError, match="past the limit"):
        read_samples(tmp_path / name)


def test_channels_and_segments(tmp_path):
    path = tmp_path / "a.bin"
    path.write_bytes(keysight())
    assert "first of 2 channels (CH1, CH3)" in read_samples(path).notes[0]
    assert np.array_equal(read_samples(path, channel=3).samples, -VOLTS)
    assert np.array_equal(read_samples(path, channel="CH1,CH3").samples, VOLTS - 1j * VOLTS)
    path.write_bytes(keysight((("1", VOLTS), ("1", -VOLTS)), segmented=True))
    assert np.array_equal(read_samples(path, channel="CH1#2").samples, -VOLTS)
    path.write_bytes(lecroy(segments=4))
    assert np.array_equal(read_samples(path, channel=2).samples, VOLTS[100:200])


def test_a_rohde_schwarz_export_is_read_by_either_of_its_names(tmp_path):
    settings = {
        "SignalFormat": "eRS_SIGNAL_FORMAT_FLOAT",
        "TraceType": "eRS_TRACE_TYPE_NORMAL",
        "NumberOfAcquisitions": 1,
        "SignalHardwareRecordLength": 400,
        "RecordLength": 390,
        "LeadingSettlingSamples": 10,
        "MultiChannelExport": "eRS_ONOFF_OFF",
        "Source": "eRS_SIGNAL_SOURCE_CH2_TR1",
        "XStart": 0,
        "XStop": 390e-9,
        "VerticalScale": 1,
    }
    body = "".join(f'<Prop Name="{name}" Value="{value}"/>' for name, value in settings.items())
    text = f'<?xml version="1.0"?><Database SaveItemType="Data">{body}</Database>'
    (tmp_path / "a.bin").write_text(text)
    with pytest.raises(ValueError, match=r"needs its samples, a\.Wfm\.bin"):
        read_samples(tmp_path / "a.bin")
    (tmp_path / "a.Wfm.bin").write_bytes(struct.pack("<II", 4, 400) + VOLTS.astype("<f4").tobytes())
    for name in ("a.bin", "a.Wfm.bin"):
        recording = read_samples(tmp_path / name)
        assert np.array_equal(recording.samples, VOLTS[10:])
        assert (recording.sample_rate_hz, recording.channel) == (1e9, "CH2")
    (tmp_path / "a.bin").write_text(text.replace("?>", '?><!DOCTYPE d [<!ENTITY e "e">]>'))
    with pytest.raises(ValueError, match="entities"):
        read_samples(tmp_path / "a.bin")


@pytest.mark.parametrize(
    ("name", "count", "rate_hz", "first", "rms"),
    [
        ("rigolwfm/agilent_3.bin", 4000, 2e9, 0.180904, 1.971265),
        ("rigolwfm/DHO824-ch1.bin", 10_000, 2.5e6, 0.127547, 0.212800),
        ("rigolwfm/lecroy_2.trc", 100_002, 1e7, 0.329983, 0.328169),
        ("tektronix/analog_waveform.wfm", 50_000, 25e9, -0.148, 0.087548),
    ],
)
def test_real_files(data, tmp_path, name, count, rate_hz, first, rms):
    recording = read_samples(data / name)
    assert (len(recording.samples), recording.sample_rate_hz) == (count, rate_hz)
    assert (recording.samples[0], np.sqrt(np.mean(recording.samples**2))) == pytest.approx(
        (first, rms), abs=1e-6
    )
    (tmp_path / "a").write_bytes((data / name).read_bytes()[:-1000])
    with pytest.raises(ValueError, match="cut short"):
        read_samples(tmp_path / "a")


def test_a_real_tektronix_iq_file_is_as_its_matlab_twin(data, tmp_path):
    ours, twin = (read_samples(data / f"tektronix/iq_waveform.{ending}") for ending in ("wfm", "mat"))
    assert np.abs(ours.samples - twin.samples).max() < 1e-7
    assert (ours.sample_rate_hz, ours.frequency_hz) == (pytest.approx(twin.sample_rate_hz, rel=1e-9), 1e6)
