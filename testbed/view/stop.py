"""Stop: ``testbed off`` itself, and only for a bench that a run on this computer is known to have held."""

import contextlib
import math
import os
import platform
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterable
from pathlib import Path
from typing import IO, Any, Self

from pydantic import BaseModel

from testbed.live.locks import Holder, path_of, read_note
from testbed.live.processes import Process
from testbed.live.stops import off_words, release_command
from testbed.status import Status
from testbed.view.children import start_apart


def process_of(status: Status) -> Process:
    return Process(number=status.process, started_s=status.process_began_s)


def _key_of(path: str | Path) -> str:
    """Of a file's lock."""
    return os.path.realpath(path)


class Target(BaseModel, frozen=True):
    """A run, and what ``testbed off`` needs for its bench."""

    bench_path: str
    overrides: list[str]
    mock: bool
    process: Process
    keys: list[str] | None = None  # of its locks, where they are known
    token: str | None = None  # of its hold on the bench, since a script may make several runs in one process

    @classmethod
    def vouched_for(cls, log: Path, status: Status) -> Self | None:
        """None unless this computer's locks say that the status's process wrote this very log.

        A bench file can name code to load and instruments to reach, so a file beside a log is not enough.
        A killed run leaves the note of its log's lock behind.
        """
        process, writer = process_of(status), read_note(_key_of(log), "holder", Holder)
        if status.host != platform.node() or not writer or writer.process != process:
            return None
        holder = read_note(_key_of(status.bench_path), "holder", Holder)
        held = holder if holder and holder.process == process else None
        return cls(
            bench_path=status.bench_path,
            overrides=status.overrides,
            mock=status.mock,
            process=process,
            keys=held.keys if held else None,
            token=held.token if held else None,
        )

    @property
    def bench_key(self) -> str:
        return _key_of(self.bench_path)

    def is_run(self, process: Process, token: str | None) -> bool:
        return self.process == process and (self.token == token or None in (self.token, token))

    def words(self, overrides: Iterable[str]) -> list[str]:
        return off_words(self.bench_path, self.mock, overrides)

    def release_command(self) -> str:
        return release_command(self.bench_path, self.mock, self.overrides)

    def _shares_with(self, other: Holder) -> bool:
        if self.keys is not None:
            return bool(set(self.keys) & set(other.keys))
        # Its instruments are not known, so any run on hardware may have them.
        return self.bench_key in other.keys or (not self.mock and len(other.keys) > 1)

    def others(self) -> list[int]:
        """The processes, apart from this run's, that ``testbed off`` would stop."""
        found = set()
        with contextlib.suppress(OSError):
            for path in path_of("", "holder").parent.glob("*.holder"):
                with contextlib.suppress(OSError, ValueError):
                    other = Holder.model_validate_json(path.read_bytes())
                    at_work = not other.shutting_down and self._shares_with(other) and other.process.alive
                    if at_work and not self.is_run(other.process, other.token):
                        found.add(other.process.number)
        return sorted(found)


class Stopping:
    """One ``testbed off``. It outlives the viewer.

    It has a session of its own, so the stop spares no terminal: not even one whose loop would run the plan again.
    """

    def __init__(self, target: Target) -> None:
        self.target, self._began_s = target, time.time()
        self._ending: tuple[bool, str] | None = None
        self.succeeded_s = math.inf
        self.overtaken = False  # by a command that may have switched the bench on again
        try:
            # No pipe, which would break if the viewer ended.
            output: IO[bytes] | None = tempfile.TemporaryFile()  # noqa: SIM115
        except OSError:  # a full disk must not keep RF on
            output = None
        sink = output or subprocess.DEVNULL
        try:
            process = start_apart("-m", "testbed", *target.words(target.overrides), stdout=sink, stderr=sink)
        except (OSError, ValueError) as error:
            self._ending = False, f"`testbed off` could not be started: {error}"
            return
        threading.Thread(target=self._await, args=(process, output), name="awaiting off", daemon=True).start()

    def _await(self, process: "subprocess.Popen[bytes]", output: IO[bytes] | None) -> None:
        status, lines = process.wait(), []
        if output:
            with contextlib.suppress(OSError), output:
                output.seek(0)
                lines = output.read().decode(errors="replace").strip().splitlines()
        if status:
            lines.append(f"`testbed off` ended with status {status}.")
        else:
            self.succeeded_s = time.time()
        self._ending = status == 0, "\n".join(lines)

    @property
    def going(self) -> bool:
        return self._ending is None

    def outcome(self) -> dict[str, Any]:
        succeeded, text = self._ending or (None, "")
        latched = succeeded and path_of(self.target.bench_key, "stopped").exists()
        return {
            "succeeded": succeeded,
            "text": text,
            "time_s": self._began_s,
            "release": self.target.release_command() if latched else "",
        }
