"""Starting Python in a process that shares no signal, lock or pipe with this one."""

import os
import subprocess
import sys
from pathlib import Path
from typing import Any


def start_apart(*words: str, **streams: Any) -> "subprocess.Popen[bytes]":
    """It finds this package, and a user's driver, where this process found them. Unnamed streams lead nowhere."""
    places = [*(Path(place).resolve() for place in sys.path), Path(__file__).resolve().parents[2]]
    options: dict[str, Any] = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL) | streams
    if sys.platform == "win32":
        options["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP | subprocess.CREATE_NO_WINDOW
    else:
        options["start_new_session"] = True
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, places)), "PYTHONIOENCODING": "utf-8"}
    return subprocess.Popen([sys.executable, "-P", *words], env=environment, **options)
