"""One controller at a time for an instrument, a bench file or a log. The system frees a dead one's locks."""

import contextlib
import hashlib
import os
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from filelock import FileLock, Timeout

from testbed.config.bench import Bench


class BusyError(ValueError):
    def __init__(self, key: str, process_id: int | None) -> None:
        who = f"process {process_id}" if process_id else "another process"
        super().__init__(f"{key} is in use by {who}; wait for it to end, or stop it with `testbed off`")
        self.process_id = process_id


def bench_keys(bench: Bench, path: Path, mode: str) -> list[str]:
    """Real instruments go by address, so that two bench files cannot share one."""
    addresses = {settings.address.strip().lower() for settings in bench.instruments.values()}
    return [str(path.resolve()), *(sorted(addresses) if mode == "hardware" else [])]


def _path(key: str, suffix: str) -> Path:
    folder = Path(tempfile.gettempdir()) / "frfdm-testbed-locks"
    with contextlib.suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)  # a lab computer has several users
    return folder / f"{hashlib.sha256(key.encode(errors='replace')).hexdigest()[:32]}.{suffix}"


def _read_id(note: Path) -> int | None:
    try:
        return max(int(note.read_text(encoding="ascii")), 0) or None
    except (OSError, ValueError):
        return None


@contextlib.contextmanager
def hold(keys: Iterable[str], holder: str = "controller", timeout_s: float = 0.0) -> Iterator[None]:
    """A guardian holds locks of its own, which a new controller has to find free."""
    with contextlib.ExitStack() as stack:
        for key in keys:
            note = _path(key, f"{holder}.pid")
            try:
                stack.enter_context(FileLock(_path(key, holder), timeout=timeout_s, mode=0o666))
            except Timeout:
                raise BusyError(key, _read_id(note) if holder == "controller" else None) from None
            with contextlib.suppress(OSError):  # a full disk must not keep `testbed off` from the bench
                note.unlink(missing_ok=True)
                stack.callback(note.unlink, missing_ok=True)
                note.write_text(str(os.getpid()), encoding="ascii")
        yield
