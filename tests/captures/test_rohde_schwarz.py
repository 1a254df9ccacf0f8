import io
import re
import tarfile

import numpy as np
import pytest

from captures.formats import read_samples, write_samples
from captures.formats.wv import encode_wv
from captures.recording import Recording


def test_a_file_worked_out_from_the_formats_rules():
    content = encode_wv(np.array([1, 1j, -1, -16384j / 32767]), 1e6, "Zoë {x}\n")
    assert content.startswith(b"{TYPE:SMU-WV,451971841}{COMMENT:Zo_ _x__}")
    assert b"{LEVEL OFFS:0.901746,0.000000}{SAMPLES:4}" in content
    assert content.endswith(b"{WAVEFORM-17:#" + bytes.fromhex("ff7f0000 0000ff7f 01800000 000000c0") + b"}")


@pytest.mark.parametrize("magnitude", [1, 0.25])
def test_level_offsets_are_honest_and_never_negative(magnitude):
    content = encode_wv(magnitude * np.exp(1j * np.arange(1000)), 1e6)
    offsets_db = [float(x) for x in re.search(rb"LEVEL OFFS:(.*?),(.*?)}", content).groups()]
    assert offsets_db == pytest.approx([-20 * np.log10(magnitude)] * 2, abs=1e-3)
    assert min(offsets_db) >= 0


@pytest.mark.parametrize(
    ("samples", "cause"), [([0.8 + 0.8j], "peak is 1.13"), ([0], "zero"), ([np.nan], "finite")]
)
def test_what_a_generator_could_not_play_is_refused(samples, cause):
    with pytest.raises(ValueError, match=cause):
        encode_wv(np.array(samples), 1e6)


@pytest.mark.filterwarnings("ignore::numba.NumbaWarning")
def test_rswaveform_reads_what_we_write(tmp_path):
    from RsWaveform import RsWaveform

    samples = np.random.default_rng(5).uniform(-0.7, 0.7, (2000, 2)) @ [1, 1j]
    write_samples(tmp_path / "a.wv", Recording(samples, 122.88e6))
    theirs = RsWaveform(file=str(tmp_path / "a.wv"))
    assert theirs.data[0] == pytest.approx(samples, abs=5e-4)
    assert theirs.meta[0]["clock"] == 122.88e6


def test_segments_have_their_own_samples_and_clock(tmp_path):
    tags = b"{TYPE: SMU-MWV, 7}{MWV_SEGMENT_LENGTH:1,2}{MWV_SEGMENT_CLOCK:1e6,2e6}{EMPTYTAG-3:#}{}"
    (tmp_path / "a.wv").write_bytes(tags + b"{WAVEFORM-13:#}\0\n\0" + b"\xff\x7f\0\0" * 2 + b"}")
    second = read_samples(tmp_path / "a.wv", channel=2)
    assert (second.samples.tolist(), second.sample_rate_hz) == ([1, 1], 2e6)
    assert "checksum" in second.notes[0]


@pytest.mark.parametrize(
    ("tags", "cause"),
    [
        (b"{WAVEFORM-400000000001:#", "past the limit"),
        (b"{WWAVEFORM-5:#1234}", "encrypted"),
        (b"{SAMPLES:2}{WAVEFORM-5:#1234}", "declares 2 samples and holds 1"),
    ],
)
def test_wv_refusals(tmp_path, tags, cause):
    (tmp_path / "a.wv").write_bytes(b"{TYPE:SMU-WV}" + tags)
    with pytest.raises(ValueError, match=cause):
        read_samples(tmp_path / "a.wv")


@pytest.fixture
def iq_tar(tmp_path):
    def iq_tar(values, prologue="", **changes):
        tags = {
            "Samples": 2,
            "Clock": 1e6,
            "Format": "complex",
            "DataType": values.dtype,
            "DataFilename": "d",
        }
        xml = prologue + "<R>" + "".join(f"<{k}>{v}</{k}>" for k, v in (tags | changes).items()) + "</R>"
        with tarfile.open(tmp_path / "a.iq.tar", "w") as archive:
            for name, content in (("a.xml", xml.encode()), ("d", values.tobytes())):
                entry = tarfile.TarInfo(name)
                entry.size = len(content)
                archive.addfile(entry, io.BytesIO(content))
        return tmp_path / "a.iq.tar"

    return iq_tar


def test_iq_tar_gives_volts_from_every_layout(iq_tar):
    codes = np.array([1, 2, 3, 4], "<i2")
    assert read_samples(iq_tar(codes, ScalingFactor=0.5)).samples.tolist() == [0.5 + 1j, 1.5 + 2j]
    two = iq_tar(codes, Format="real", NumberOfChannels=2, ScalingFactor=1)
    assert read_samples(two, channel=2).samples.tolist() == [2, 4]
    polar = iq_tar(np.array([1, np.pi / 2, 2, np.pi]), Format="polar", ScalingFactor=3)
    assert read_samples(polar).samples == pytest.approx([3j, -6])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"Samples": 3}, "declares 3 samples and holds 2"),
        ({"Samples": 10**12}, "past the limit"),
        ({"DataFilename": "../d"}, "lacks"),
        ({"DataType": "int12"}, "DataType"),
        ({"Clock": "<"}, "not valid XML"),
        ({"prologue": '<!DOCTYPE R [<!ENTITY a "1">]>', "Clock": "&a;"}, "entities"),
    ],
)
def test_iq_tar_refusals(iq_tar, changes, cause):
    with pytest.raises(ValueError, match=cause):
        read_samples(iq_tar(np.zeros(4), **changes))
