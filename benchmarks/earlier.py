"""An earlier version of the project, for a benchmark to take turns with on the same machine."""

import contextlib
import io
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

RELEASE = "c2e8e26"


@dataclass(frozen=True)
class Version:
    """A tree of the project's source. Its code runs in a process of its own, since the names are the same."""

    root: Path

    def start(self, *words: object, **options: Any) -> "subprocess.Popen[Any]":
        """Start ``python WORDS...`` with this version's packages. ``options`` go to ``Popen``."""
        # -P keeps the current folder, or a script's own, from coming before them.
        command = [sys.executable, "-P", *map(str, words)]
        return subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(self.root)}, **options)

    def run(self, *words: object) -> str:
        """What ``python WORDS...`` prints, such as ``run("-m", "testbed", "init", folder)``."""
        child = self.start(*words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        printed, messages = child.communicate()
        if child.returncode:
            raise RuntimeError(f"{child.args} failed in {self.root}:\n{messages}")
        return str(printed)


PRESENT = Version(Path(__file__).resolve().parents[1])


@contextlib.contextmanager
def earlier(commit: str = RELEASE) -> Iterator[Version]:
    """That commit in a temporary folder. Its first command compiles bytecode and kernels, so do not time it."""
    archive = subprocess.run(
        ["git", "archive", "--format=zip", commit], cwd=PRESENT.root, capture_output=True
    )
    if archive.returncode:
        reason = archive.stderr.decode(errors="replace").strip()
        raise RuntimeError(f"this benchmark needs a clone with commit {commit} in its history: {reason}")
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
        yield Version(Path(folder))
