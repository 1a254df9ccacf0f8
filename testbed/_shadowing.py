"""Our packages have everyday names, so a user's ``calibration.py`` or ``captures/`` can stand in their way."""

import sys
from importlib.util import find_spec
from pathlib import Path

_SIBLINGS = ("waveforms", "captures", "calibration", "drivers")


def make_way() -> None:
    root = Path(__file__).resolve().parents[1]
    if (
        sys.argv[:1] == ["-m"] and "testbed" in sys.orig_argv
    ):  # `python -m testbed` needs nothing of the folder
        here = Path.cwd().resolve()
        sys.path[:] = [entry for entry in sys.path if here == root or Path(entry).resolve() != here]
    for name in _SIBLINGS:
        spec = find_spec(name)
        if spec is None or spec.origin is None:
            # A plain folder wins only over an editable install, and loses to a package on the path.
            sys.path.append(str(root))
            sys.modules.pop(name, None)
        elif Path(spec.origin).resolve() != root / name / "__init__.py":
            raise ImportError(f"{spec.origin} hides frfdm-testbed's own `{name}` package; rename it")
