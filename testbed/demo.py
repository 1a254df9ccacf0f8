"""The whole loop on the simulated bench, with the model of a measured amplifier."""

from itertools import count
from pathlib import Path

from captures.atomic import refuse_overwrite
from testbed.config.rigs import write_files
from testbed.config.setup import load_setup
from testbed.live.runner import Progress, run_plan
from testbed.offline.run import Run
from testbed.report import write_report


def free_folder() -> Path:
    return next(path for n in count(1) if not (path := Path("demo" if n == 1 else f"demo-{n}")).exists())


def run_demo(
    folder: str | Path, *, force: bool = False, progress: Progress = lambda done, total, what: None
) -> Run:
    """Write bench.toml, plan.toml, run.h5 and report.html into ``folder``."""
    folder = Path(folder)
    for name in ("run.h5", "report.html"):
        refuse_overwrite(folder / name, force)
    run = run_plan(
        load_setup(*write_files(folder, "demo", force)), folder / "run.h5", force=force, progress=progress
    )
    write_report(run, folder / "report.html", force=force)
    return run
