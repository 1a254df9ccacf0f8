import h5py
import numpy as np
import pytest

from captures.log import DamagedError, Log, LogWriter

SAMPLES = np.arange(5000, dtype=np.complex64) * (1 + 2j)


@pytest.fixture
def writer(tmp_path):
    log = LogWriter.create(tmp_path / "run.h5", {"name": "α\0", "setup": {"text": "x" * 100_000}})
    for index in range(3):
        log.commit(
            Log.name_of("points", index), {"capture": SAMPLES + index, "level": index, "lines": ["a", "µ"]}
        )
    return log


def test_a_reader_sees_the_same_before_during_and_after_the_merge(writer):
    early = Log(writer.path)
    before = early.read("points/00001")
    writer.merge({"status": "finished"})
    assert [path.name for path in writer.path.parent.iterdir()] == ["run.h5"]
    for log in (early, Log(writer.path)):
        assert log.numbers("points") == [0, 1, 2]
        after = log.read("points/00001")
        assert np.array_equal(after.pop("capture"), before["capture"])
        assert after == {"level": 1, "lines": ["a", "µ"]}
    assert len(Log(writer.path).read("setup")["text"]) == 100_000


def test_a_viewer_that_holds_the_log_open_stops_nothing(writer):
    with h5py.File(writer.path, "r", locking=False):
        writer.commit("points/00003", {"level": 3})
        writer.merge({})
    assert Log(writer.path).read("points/00003") == {"level": 3}


def test_one_flipped_bit_is_caught_and_the_rest_still_reads(writer):
    writer.merge({})
    content = bytearray(writer.path.read_bytes())
    content[content.index((SAMPLES + 1)[100:110].tobytes())] ^= 1
    writer.path.write_bytes(content)
    with pytest.raises(DamagedError, match=r"points/00001.*checksum"):
        Log(writer.path).read("points/00001")
    assert np.array_equal(Log(writer.path).read("points/00002")["capture"], SAMPLES + 2)


def test_a_merge_keeps_a_part_that_it_cannot_read(writer):
    part = sorted(writer.path.with_name("run.h5.parts").iterdir())[1]
    part.write_bytes(part.read_bytes()[:500])
    writer.merge({})
    assert part.exists()
    with pytest.raises(DamagedError, match="points/00001"):
        Log(writer.path).read("points/00001")
    assert Log(writer.path).read("points/00002")["level"] == 2


def test_only_force_replaces_a_log_and_its_parts_go_with_it(writer):
    with pytest.raises(FileExistsError, match="--resume"):
        LogWriter.create(writer.path, {})
    assert LogWriter.create(writer.path, {}, force=True).numbers("points") == []


def test_links_and_huge_declared_sizes_are_not_followed(writer, tmp_path):
    writer.merge({})
    with h5py.File(writer.path, "r+") as file:
        file["points/00000/other"] = h5py.ExternalLink(str(tmp_path / "elsewhere.h5"), "/")
        file["points/00001"].create_dataset("huge", (10**12,), "f4", chunks=(1000,))
    for name, message in (("points/00000", "is a link"), ("points/00001", "declares")):
        with pytest.raises(DamagedError, match=message):
            Log(writer.path).read(name)


def test_other_files_are_refused_by_cause(writer, tmp_path):
    with h5py.File(tmp_path / "other.h5", "w"), h5py.File(writer.path, "r+") as ours:
        ours.attrs["format_version"] = 99
    (tmp_path / "cut.h5").write_bytes(writer.path.read_bytes()[:3000])
    for name, message in (
        ("other.h5", "not a log"),
        ("run.h5", "upgrade"),
        ("cut.h5", "damaged"),
        (".", "folder"),
        ("no.h5", "no such"),
    ):
        with pytest.raises((ValueError, OSError), match=message):
            Log(tmp_path / name)
