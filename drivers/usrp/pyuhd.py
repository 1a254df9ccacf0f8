"""Import the system's pyuhd, and refuse one that would crash the process."""

import contextlib
import io
import os
import subprocess
import sys
from functools import cache
from importlib import import_module
from typing import Any

import numpy as np

from drivers.roles import InstrumentError

# A pyuhd built for numpy 1 imports under numpy 2 with only this on stderr, then segfaults in ``send``.
_MISMATCH = ("_ARRAY_API", "compiled against")


def _complaints_of_a_fresh_import() -> str:
    done = subprocess.run(
        [sys.executable, "-c", "import uhd"],
        env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=60,
        check=False,
    )
    return done.stderr


@cache
def import_uhd() -> Any:
    """The ``uhd`` module, or an ``InstrumentError`` with the cure."""
    stderr, module, failure = io.StringIO(), None, "the 'uhd' on the path is something else"
    try:
        if sys.modules.get("uhd"):  # only a first import complains
            stderr.write(_complaints_of_a_fresh_import())
        with contextlib.redirect_stderr(stderr):
            module = import_module("uhd")
    except Exception as error:
        failure = str(error)
    if any(sign in stderr.getvalue() + failure for sign in _MISMATCH):
        cure = "numpy<2" if int(np.__version__.split(".")[0]) >= 2 else "numpy>=2"
        raise InstrumentError(
            f"pyuhd was built for another numpy than this {np.__version__} and would crash. "
            f'Run: pip install "{cure}"'
        )
    if not hasattr(module, "usrp"):
        raise InstrumentError(
            f"pyuhd cannot be imported ({failure}). Install UHD's Python API for Python "
            f"{sys.version_info.major}.{sys.version_info.minor} (Debian, Ubuntu: apt install python3-uhd) "
            "and link it into this environment as docs/usrp.md shows, or run with --mock"
        )
    return module
