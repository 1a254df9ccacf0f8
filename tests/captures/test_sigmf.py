import json
import shutil
import warnings

import numpy as np
import pytest

from captures.formats import read_samples, write_samples
from captures.recording import Recording

SAMPLES = np.array([0.5 - 0.25j, -1 + 0.75j, 0.125j])
TYPES = ["i8", "u8", *(f"{t}_{o}" for t in ("f32", "f64", "i16", "i32", "u16", "u32") for o in ("le", "be"))]


@pytest.fixture
def make(tmp_path):
    def make(content, captures=(), **overall):
        overall = {f"core:{key}": value for key, value in ({"datatype": "ri8"} | overall).items()}
        captures = [{f"core:{key}": value for key, value in capture.items()} for capture in captures]
        (tmp_path / "a.sigmf-meta").write_text(json.dumps({"global": overall, "captures": captures}))
        (tmp_path / "a.sigmf-data").write_bytes(content)
        return tmp_path / "a"

    return make


@pytest.mark.parametrize("form", "rc")
@pytest.mark.parametrize("name", TYPES)
def test_every_datatype(make, form, name):
    kind, bits = name[0], int(name[1:3])
    values = SAMPLES.view(float) if kind == "f" else (SAMPLES.view(float) + (kind == "u")) * 2 ** (bits - 1)
    content = values.astype(f"{'>' if 'be' in name else '<'}{kind}{bits // 8}").tobytes()
    samples = read_samples(make(content, datatype=form + name)).samples
    assert np.array_equal(samples, SAMPLES if form == "c" else SAMPLES.view(float))


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf"])
def test_the_sigmf_package_validates_and_reads_what_we_write(tmp_path, name):
    import sigmf

    write_samples(tmp_path / name, Recording(SAMPLES, 1e6, 2.4e9, {"seed": np.int64(3)}, overrange=True))
    theirs = sigmf.fromfile(str(tmp_path / name))
    with warnings.catch_warnings(action="error"):  # An undeclared extension is only a warning.
        theirs.validate()
    assert np.array_equal(theirs.read_samples(), SAMPLES)
    assert theirs.get_global_field("core:sample_rate") == 1e6
    assert theirs.get_global_field("frfdm:metadata") == {"seed": 3}
    assert read_samples(tmp_path / name).overrange


@pytest.mark.parametrize(
    ("kind", "ending"), [("tar", ""), ("gztar", ".gz"), ("xztar", ".xz"), ("zip", ".zip")]
)
def test_archives_are_read_without_unpacking(tmp_path, kind, ending):
    (tmp_path / "in").mkdir()
    write_samples(tmp_path / "in/one", Recording(SAMPLES))
    write_samples(tmp_path / "in/two", Recording(-SAMPLES))
    path = tmp_path / f"a.sigmf{ending}"
    shutil.move(shutil.make_archive(tmp_path / "a", kind, tmp_path, "in"), path)
    shutil.rmtree(tmp_path / "in")
    assert "first of 2 recordings" in read_samples(path).notes[0]
    assert np.array_equal(read_samples(path, channel="two").samples, -SAMPLES)
    assert list(tmp_path.iterdir()) == [path]
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(ValueError, match="cut short"):
        read_samples(path)


def test_channels_segments_and_padding(make):
    def codes(path, **options):
        return (read_samples(path, **options).samples * 128).tolist()

    assert codes(make(bytes([1, 2, 3, 4]), num_channels=2), channel=2) == [2, 4]
    hops = [{"sample_start": 100, "frequency": 1e9}, {"sample_start": 103, "frequency": 2e9}]
    path = make(bytes([1, 2, 3, 4]), hops, offset=100)
    assert (codes(path), codes(path, channel=2)) == ([1, 2, 3], [4])
    assert read_samples(path, channel=2).frequency_hz == 2e9
    padded = [{"sample_start": 0, "header_bytes": 2}, {"sample_start": 2, "header_bytes": 1}]
    assert codes(make(bytes([9, 9, 1, 2, 9, 3, 9]), padded, trailing_bytes=1)) == [1, 2, 3]


@pytest.mark.parametrize(
    ("overall", "cause"),
    [
        ({"sha512": "00"}, "SHA-512"),
        ({"dataset": "../b.bin"}, "same folder"),
        ({"datatype": "ci16"}, "byte order"),
        ({"datatype": None}, "datatype"),
        ({"num_channels": 10**9}, "limit"),
        ({"sample_rate": -1}, "not positive"),
        ({"sample_rate": "fast"}, "not a finite number"),
        ({"metadata_only": True}, "without samples"),
    ],
)
def test_refusals(make, overall, cause):
    with pytest.raises(ValueError, match=cause):
        read_samples(make(bytes(4), **overall))


@pytest.mark.parametrize(("kept", "lost"), [("meta", "data"), ("data", "meta")])
def test_a_missing_half_is_named(make, tmp_path, kept, lost):
    make(bytes(4))
    (tmp_path / f"a.sigmf-{lost}").unlink()
    with pytest.raises(FileNotFoundError, match=f"sigmf-{lost} does not exist"):
        read_samples(tmp_path / f"a.sigmf-{kept}")
