"""One controller at a time for an instrument, a bench file or a log. The system frees a dead one's locks.

Beside the locks lie small notes, by which the commands of all users of this computer hear of each other.
"""

import contextlib
import hashlib
import os
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self, TypeVar

from filelock import FileLock, Timeout
from pydantic import BaseModel

from testbed.live.processes import Process, lineage

if TYPE_CHECKING:  # it would bring scipy into the viewer's server
    from drivers.settings import InstrumentSettings

Note = TypeVar("Note", bound=BaseModel)
Purpose = Literal["run", "check", "off", "guardian", "log"]


class Holder(BaseModel, frozen=True):
    purpose: Purpose
    token: str  # tells two runs of one process apart
    keys: list[str]
    lineage: list[Process]

    @classmethod
    def new(cls, purpose: Purpose, keys: list[str]) -> Self:
        return cls(purpose=purpose, token=secrets.token_hex(8), keys=keys, lineage=lineage())

    @property
    def process(self) -> Process:
        return self.lineage[0]

    @property
    def shutting_down(self) -> bool:
        """Whether all that it does is to switch off, so that it is worth waiting for."""
        return self.purpose in ("off", "guardian")


class BusyError(ValueError):
    def __init__(self, key: str, holder: Holder | None) -> None:
        who = f"process {holder.process.number}" if holder else "another process"
        super().__init__(f"{key} is in use by {who}; wait for it to end, or stop it with `testbed off`")
        self.holder = holder


def address_key(settings: "InstrumentSettings") -> str:
    """A user's driver may need no address, and then goes by its name."""
    return settings.address.strip().lower() or ("" if settings.NEEDS_ADDRESS else settings.driver)


def address_keys(instruments: Iterable["InstrumentSettings"]) -> list[str]:
    """Real instruments go by address, so that two bench files cannot share one."""
    return sorted({address_key(settings) for settings in instruments} - {""})


def path_of(key: str, kind: str) -> Path:
    folder = Path(tempfile.gettempdir()) / "frfdm-testbed-locks"
    with contextlib.suppress(FileExistsError):
        folder.mkdir()
        folder.chmod(0o777)  # a lab computer has several users
    return folder / f"{hashlib.sha256(key.encode(errors='replace')).hexdigest()[:32]}.{kind}"


def time_of_day() -> str:
    """For a note that a person will read."""
    return datetime.now().astimezone().isoformat(sep=" ", timespec="seconds")


def write_note(key: str, kind: str, note: BaseModel) -> bool:
    """Whether it could be written. A full disk must not keep anyone from switching off."""
    try:
        temporary = path_of(key, f"{secrets.token_hex(4)}.tmp")
        with temporary.open("xb") as file:
            file.write(note.model_dump_json().encode())
        temporary.chmod(0o644)
        temporary.replace(path_of(key, kind))
    except (OSError, ValueError):
        return False
    return True


def read_note(key: str, kind: str, model: type[Note]) -> Note | None:
    try:
        return model.model_validate_json(path_of(key, kind).read_bytes())
    except (OSError, ValueError):
        return None


def remove_note(key: str, kind: str) -> None:
    with contextlib.suppress(OSError):
        path_of(key, kind).unlink()


@contextlib.contextmanager
def hold(keys: Iterable[str], holder: Holder) -> Iterator[None]:
    """All of the keys, or ``BusyError`` and none."""
    with contextlib.ExitStack() as stack:
        for key in keys:
            try:
                stack.enter_context(FileLock(path_of(key, "controller"), timeout=0, mode=0o666))
            except Timeout:
                raise BusyError(key, read_note(key, "holder", Holder)) from None
            write_note(key, "holder", holder)
            stack.callback(_sign_out, key, holder)
        yield


def _sign_out(key: str, holder: Holder) -> None:
    if holder.process.number == os.getpid():  # and not a forked child, on its way out
        remove_note(key, "holder")
