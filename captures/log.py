"""The run's log: one HDF5 file that no kill, full disk or viewer can corrupt.

HDF5 does not survive a kill during a write, so no file is ever changed. The log starts with its set-up alone.
Each later group is committed as a finished file in ``<log>.parts/``, and ``merge`` replaces the log with one
that holds them all. A reader takes the log and its parts together, at any moment.
"""

import contextlib
import errno
import io
import re
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self, TypeVar

from captures.atomic import atomic_write, refuse_overwrite
from captures.records import Record, read_attributes, read_record, write_record

FORMAT = "frfdm-testbed log"
FORMAT_VERSION = 2
_SERIES = ("points", "probes", "sessions")
_LIBVER = ("v108", "v108")  # checksummed metadata that every HDF5 tool since 2008 reads
_UNREADABLE = (OSError, KeyError, RuntimeError, ValueError, TypeError)
T = TypeVar("T")


class DamagedError(ValueError):
    """One group of a log cannot be read. The others may be whole."""


def parts_folder(path: Path) -> Path:
    return path.with_name(path.name + ".parts")


def _open(path: Path) -> Any:
    import h5py

    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        # HDF5 shares one handle on a file within a process, and refuses if its user opened it another way.
        if not re.search("don't match|already open", str(error)):
            raise
        return h5py.File(path.open("rb"), "r")


def is_log(path: Path) -> bool | None:
    """None for a file that does not open as HDF5, which a damaged log may not."""
    try:
        with _open(path) as file:
            return bool(file.attrs.get("format") == FORMAT)
    except _UNREADABLE:
        return None


def _commit(path: Path, record: Record) -> None:
    """Build the file in memory, so that a full disk is an ordinary error, met outside the HDF5 library."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver=_LIBVER) as file:
        write_record(file, record)
    with atomic_write(path) as temporary:
        temporary.write_bytes(buffer.getbuffer())


class Log:
    """A log as it stood when opened. It holds no file open, and reads a group only when asked."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        if self.path.is_dir():
            raise IsADirectoryError(f"{self.path} is a folder; give the log itself, such as run.h5")
        if not self.path.exists():
            raise FileNotFoundError(f"{self.path}: no such log")
        # Parts first: if a merge removes them meanwhile, the log then holds them.
        parts = [part.name for part in _listing(parts_folder(self.path))]
        try:
            with _open(self.path) as file:
                self.attributes = read_attributes(file)
                ours = self.attributes.get("format") == FORMAT
                # Version 1 has no probes.
                held = [series for series in _SERIES if ours and (series != "probes" or series in file)]
                self._names = {f"{series}/{name}" for series in held for name in file[series]}
        except _UNREADABLE as error:
            raise ValueError(
                f"{self.path} is not a log from `testbed run`, or is damaged ({error})"
            ) from error
        if not ours:
            raise ValueError(f"{self.path} is HDF5, but not a log from `testbed run`")
        if (version := self.attributes["format_version"]) > FORMAT_VERSION:
            raise ValueError(f"{self.path} has format version {version}; upgrade frfdm-testbed to read it")
        for part in parts:
            run_id, *name = part.removesuffix(".h5").split("-")
            if run_id == self.attributes["run_id"] and part.endswith(".h5"):
                self._names.add("/".join(name))

    def numbers(self, series: str) -> list[int]:
        """Which "points", "probes" or "sessions" there are, in order."""
        return sorted(int(name.split("/")[1]) for name in self._names if name.startswith(f"{series}/"))

    def size_bytes(self) -> int:
        """Of the log and its parts, as they are now."""
        total = 0
        for path in [self.path, *_listing(parts_folder(self.path))]:
            with contextlib.suppress(FileNotFoundError):  # merged meanwhile
                total += path.stat().st_size
        return total

    @staticmethod
    def name_of(series: str, number: int) -> str:
        return f"{series}/{number:05d}"

    def _part(self, name: str) -> Path:
        return parts_folder(self.path) / f"{self.attributes['run_id']}-{name.replace('/', '-')}.h5"

    def _visit(self, name: str, action: Callable[[Any], T]) -> T:
        try:
            if (part := self._part(name)).exists():
                with contextlib.suppress(FileNotFoundError), _open(part) as file:  # or merged just now
                    return action(file["/"])
            with _open(self.path) as file:
                if file.attrs["run_id"] != self.attributes["run_id"]:
                    raise OSError("another run has replaced the log")
                return action(file[name])
        except _UNREADABLE as error:
            raise DamagedError(f"{self.path}: {name} is damaged: {error}") from error

    def read(self, name: str, skip: tuple[str, ...] = ()) -> dict[str, Any]:
        """A group such as "setup" or "points/00003", with its checksums verified."""
        return self._visit(name, lambda group: read_record(group, skip))

    def read_attributes(self, name: str) -> dict[str, Any]:
        return self._visit(name, read_attributes)

    def attributes_of(self, names: list[str], keys: tuple[str, ...]) -> dict[str, dict[str, Any]]:
        """A few attributes of many groups, with the log opened once. A damaged group gets none."""

        def pick(group: Any) -> dict[str, Any]:
            attributes = group.attrs
            return {key: attributes[key] for key in keys if key in attributes}

        found: dict[str, dict[str, Any]] = {}
        with contextlib.suppress(*_UNREADABLE), _open(self.path) as file:
            for name in names if file.attrs["run_id"] == self.attributes["run_id"] else ():
                with contextlib.suppress(*_UNREADABLE):
                    if not self._part(name).exists():
                        found[name] = pick(file[name])
        for name in set(names) - set(found):
            with contextlib.suppress(DamagedError):
                found[name] = self._visit(name, pick)
        return {name: found.get(name, {}) for name in names}


def _listing(folder: Path) -> list[Path]:
    try:
        return list(folder.iterdir())
    except FileNotFoundError:
        return []


def refuse_overwrite_log(path: Path, force: bool) -> None:
    refuse_overwrite(path, force=True)
    if not force and (path.exists() or any(part.suffix == ".h5" for part in _listing(parts_folder(path)))):
        raise FileExistsError(
            f"{path} already holds a run. Add --resume to go on with it, --force to replace it, "
            "or choose another name."
        )


def require_space(folder: Path, needed_bytes: int) -> None:
    if (free := shutil.disk_usage(folder).free) < needed_bytes:
        message = f"{folder} has {free / 1e6:.0f} MB free, and the log needs {needed_bytes / 1e6:.0f} MB"
        raise OSError(errno.ENOSPC, message)


class LogWriter(Log):
    @classmethod
    def create(cls, path: Path, header: Record, *, force: bool = False) -> Self:
        refuse_overwrite_log(path, force)
        identity = {"format": FORMAT, "format_version": FORMAT_VERSION, "run_id": uuid.uuid4().hex}
        _commit(path, {**header, **identity, **{series: {} for series in _SERIES}})
        for stale in _listing(parts_folder(path)):
            stale.unlink()
        return cls(path)

    def commit(self, name: str, record: Record) -> None:
        """Once this returns, the group survives a kill or a power cut. It replaces one of the same name."""
        parts_folder(self.path).mkdir(exist_ok=True)
        _commit(self._part(name), record)
        self._names.add(name)

    def merge(self, attributes: Record) -> None:
        """Fold the parts into the log and set these attributes on its root. On failure nothing changes."""
        import h5py

        folder = parts_folder(self.path)
        if not folder.is_dir():
            return
        for leftover in self.path.parent.iterdir():  # of a merge that was killed
            if leftover.name.startswith(f".{self.path.name[:48]}.") and leftover.suffix == ".tmp":
                leftover.unlink()
        require_space(self.path.parent, int(self.size_bytes() * 1.02) + 100_000)
        unreadable = []
        with atomic_write(self.path) as temporary, _open(self.path) as old:
            try:
                with h5py.File(temporary, "w", libver=_LIBVER, locking=False) as new:
                    root = {**read_attributes(old), **attributes, "format_version": FORMAT_VERSION}
                    write_record(new, root | {series: {} for series in _SERIES})
                    for name in set(old) - set(_SERIES):
                        old.copy(name, new)
                    for name in sorted(self._names):
                        if not self._part(name).exists():
                            old.copy(name, new, name)
                        elif (part := self._readable_part(name)) is None:
                            unreadable.append(self._part(name))
                        else:
                            with part:
                                part.copy("/", new, name)
            except (RuntimeError, KeyError, ValueError) as error:
                raise OSError(f"{self.path} could not be merged: {error}") from error
            old.close()  # Windows replaces no file that is open
        for path in set(_listing(folder)) - set(unreadable):
            path.unlink()
        if not unreadable:
            folder.rmdir()

    def _readable_part(self, name: str) -> Any:
        try:
            return _open(self._part(name))
        except OSError:
            return None
