"""Reading members of a tar or zip archive into memory. Nothing is ever unpacked to disk."""

import contextlib
import gzip
import itertools
import lzma
import tarfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from captures.recording import MAX_SAMPLES
from captures.text import MAX_TEXT_BYTES, decode_text

MAX_MEMBERS = 1000

_MAX_MEMBER_BYTES = 16 * MAX_SAMPLES
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, gzip.BadGzipFile, lzma.LZMAError, zlib.error, EOFError)


@dataclass(frozen=True)
class Member:
    name: str
    size: int
    open: Callable[[], IO[bytes] | None]

    def read(self) -> bytes:
        """The contents. The caller has checked `size` against its limit."""
        stream = self.open()
        assert stream is not None  # Only ordinary files become members.
        with stream:
            data = stream.read(self.size)
        if len(data) != self.size:
            raise ValueError(f"{self.name} is cut short.")
        return data

    def text(self) -> str:
        if self.size > MAX_TEXT_BYTES:
            raise ValueError(f"{self.name} is larger than the limit of {MAX_TEXT_BYTES >> 20} MiB.")
        return decode_text(self.read(), self.name)


@contextlib.contextmanager
def members_of(path: Path) -> Iterator[list[Member]]:
    """An archive's ordinary files, without links or the "._" companions that macOS adds."""
    with path.open("rb") as file:
        zipped = file.read(4) == b"PK\x03\x04"
    try:
        with _zip_members(path) if zipped else _tar_members(path) as members:
            yield [member for member in members if not member.name.rpartition("/")[2].startswith("._")]
    except (*_DAMAGE, RuntimeError) as error:  # zipfile's word for encryption and unknown compression.
        cause = str(error).partition("\n")[0].rstrip(":")
        raise ValueError(f"the archive is cut short, damaged or not an archive ({cause}).") from error


@contextlib.contextmanager
def _zip_members(path: Path) -> Iterator[list[Member]]:
    with zipfile.ZipFile(path) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
        _check(len(entries), 0)
        yield [Member(entry.filename, entry.file_size, partial(archive.open, entry)) for entry in entries]


@contextlib.contextmanager
def _tar_members(path: Path) -> Iterator[list[Member]]:
    with tarfile.open(path) as archive:
        members, total = [], 0
        # One at a time: listing them all would first inflate whatever size a header declares.
        for count, entry in zip(itertools.count(1), archive):
            total += entry.size
            _check(count, total)
            if entry.isfile():
                members.append(Member(entry.name, entry.size, partial(archive.extractfile, entry)))
        yield members


def _check(count: int, size: int) -> None:
    if count > MAX_MEMBERS or size > _MAX_MEMBER_BYTES:
        raise ValueError(
            f"the archive is past the limit of {MAX_MEMBERS} files and {_MAX_MEMBER_BYTES / 1e9:g} GB."
        )
