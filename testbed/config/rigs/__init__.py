"""The starting bench and plan of each rig."""

from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from captures.atomic import atomic_write, refuse_overwrite
from testbed.config.radios import starting_radio
from testbed.config.standards import STANDARDS

if TYPE_CHECKING:
    from jinja2 import Environment

RIGS = ("sim", "usrp", "vsg-scope", "vsg-analyser")


def write_rig(
    folder: str | Path,
    rig: str = "sim",
    *,
    force: bool = False,
    standard: str | None = None,
    radio: str | None = None,
) -> tuple[Path, Path]:
    """Write a commented bench.toml and plan.toml, and return their paths.

    The plan has the paper's numerology, or the shape and limits of a ``standard`` such as "nr-20".
    The usrp rig is for a B2xx, or for another ``radio``: "x3x0", "n3xx" or "x410".
    """
    if rig not in RIGS:
        raise ValueError(f"unknown rig {rig!r}; choose from {', '.join(RIGS)}")
    if standard is not None and standard not in STANDARDS:
        raise ValueError(f"unknown standard {standard!r}; choose from {', '.join(STANDARDS)}")
    return write_files(Path(folder), rig, force, standard, radio)


@cache
def _templates() -> "Environment":
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    loader = FileSystemLoader(Path(__file__).parent, encoding="utf-8")
    return Environment(loader=loader, undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)


def render(rig: str, standard: str | None = None, radio: str | None = None) -> dict[str, str]:
    shape = STANDARDS[standard] if standard else None
    return {
        name: _templates()
        .get_template(f"{name}.jinja")
        .render(rig=rig, standard=shape, radio=starting_radio(rig, radio))
        for name in ("bench.toml", "plan.toml")
    }


def write_files(
    folder: Path, rig: str, force: bool, standard: str | None = None, radio: str | None = None
) -> tuple[Path, Path]:
    texts = {folder / name: text for name, text in render(rig, standard, radio).items()}
    for path in texts:
        refuse_overwrite(path, force)
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; give a folder")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        with atomic_write(path) as temporary:
            temporary.write_text(text, encoding="utf-8")
    bench, plan = texts
    return bench, plan
