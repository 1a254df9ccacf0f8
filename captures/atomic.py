"""Writing a file so that a crash leaves the old one or the new one, never half of either."""

import contextlib
import errno
import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield an unused name beside `path`; what is written and closed there then becomes `path`.

    Only a hard kill leaves the temporary file behind. Its name starts with "." and ends in ".tmp".
    """
    refuse_overwrite(path, force=True)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    temporary = path.with_name(f".{path.name[:48]}.{secrets.token_hex(6)}.tmp")
    try:
        yield temporary
        # Windows syncs only a file that is open for writing.
        with temporary.open("r+b") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException as error:
        with contextlib.suppress(OSError):
            temporary.unlink()
        if isinstance(error, OSError) and error.filename == str(temporary):
            error.filename = str(path)  # The name that the user knows.
        raise
    sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Make a rename in `folder` survive a power cut, where the system has a way to ask for that."""
    if sys.platform == "win32":
        return  # A folder cannot be opened there; NTFS journals the rename.
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some network file systems.
            raise
    finally:
        os.close(descriptor)


def refuse_overwrite(path: Path, force: bool) -> None:
    """Raise unless `path` is free, or is an ordinary file and `force` is set."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file to write.")
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is a device or a pipe. Give the name of a file to write.")
    if not force and os.path.lexists(path):
        raise FileExistsError(f"{path} already exists. Choose another name, or add --force to replace it.")
