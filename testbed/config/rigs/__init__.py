"""The starting bench and plan of each rig."""

from pathlib import Path

from captures.atomic import atomic_write, refuse_overwrite

RIGS = ("sim", "usrp", "vsg-scope", "vsg-analyser")


def write_rig(folder: str | Path, rig: str = "sim", *, force: bool = False) -> tuple[Path, Path]:
    """Write a commented bench.toml and plan.toml, and return their paths."""
    if rig not in RIGS:
        raise ValueError(f"unknown rig {rig!r}; choose from {', '.join(RIGS)}")
    return write_files(Path(folder), rig, force)


def render(rig: str) -> dict[str, str]:
    from jinja2 import Environment, FileSystemLoader, StrictUndefined

    loader = FileSystemLoader(Path(__file__).parent, encoding="utf-8")
    templates = Environment(
        loader=loader, undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True
    )
    return {
        name: templates.get_template(f"{name}.jinja").render(rig=rig) for name in ("bench.toml", "plan.toml")
    }


def write_files(folder: Path, rig: str, force: bool) -> tuple[Path, Path]:
    texts = {folder / name: text for name, text in render(rig).items()}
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
