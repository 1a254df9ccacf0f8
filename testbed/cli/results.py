"""Commands that work on logs, and the paper's study. None loads a driver."""

import contextlib
import gc
import logging
import sys
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli import options
from testbed.cli.bench import OWN_PROCESS
from testbed.cli.options import PATH, example

if TYPE_CHECKING:
    from testbed.offline.run import Run

_log = logging.getLogger("testbed")
_logs = options.several(
    click.argument("logs", type=PATH, nargs=-1, required=True, metavar="LOG..."),
    options.overrides("Analyse with another analysis.* or limits.* setting."),
    options.workers,
)


def _owns_process() -> bool:
    return bool(click.get_current_context().obj == OWN_PROCESS)


@contextlib.contextmanager
def _loading() -> Iterator[None]:
    """What the libraries load lives to the end, so the collector need search it neither now nor at the exit."""
    if not _owns_process():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _analyse(runs: list["Run"], jobs: int | None, scheduler: str | None, *needed_next: str) -> None:
    """``needed_next`` are modules to import while the workers are busy."""
    from testbed.parallel import Local, can_fork, open_mapper
    from waveforms.resample import load_resampler

    def import_next() -> None:
        with _loading():
            for name in ("scipy.interpolate", *needed_next):
                import_module(name)

    if not scheduler and _owns_process() and can_fork():
        with _loading():
            load_resampler()
        for run in runs:
            run.analyze(Local(jobs, fork=True, meanwhile=import_next))
    elif jobs or scheduler:
        with open_mapper(jobs or 1, scheduler) as mapper:
            for run in runs:
                run.analyze(mapper)
    else:
        for run in runs:
            run.analyze()


@_loading()
def _opened(logs: tuple[Path, ...], overrides: tuple[str, ...]) -> list["Run"]:
    from testbed.offline.run import Run, find_logs

    runs = []
    for path in find_logs(logs):
        try:
            runs.append(Run(path, overrides))
        except ValueError as error:
            if path in logs:
                raise
            _log.warning("left out: %s", error)  # one bad file in a folder must not hide the rest
    if not runs:
        raise ValueError("none of the logs could be read")
    return runs


@click.command(
    epilog=example(
        "testbed analyze run.h5", "testbed analyze nightly/ --csv --jobs 4 --set analysis.spacing=1.5"
    )
)
@_logs
@options.as_json
@click.option("--csv", "as_csv", is_flag=True, help="Print every point as CSV.")
def analyze(
    logs: tuple[Path, ...],
    overrides: tuple[str, ...],
    jobs: int | None,
    scheduler: str | None,
    as_json: bool,
    as_csv: bool,
) -> None:
    """Work out the results from the raw captures of logs, or of folders of them."""
    if as_json and as_csv:
        raise click.UsageError("give --json or --csv, not both")
    runs = _opened(logs, overrides)
    _analyse(runs, jobs, scheduler, "testbed.cli.show")

    from testbed.cli import show
    from testbed.offline import exports, tables

    for run in runs:
        if as_json or as_csv:
            for note in tables.cautions(run):
                _log.warning("%s: %s", run.path, tables.printable(note))
        else:
            show.line(f"{run.path}:")
            show.results(run, every_point=True)
    if as_json:
        show.values(exports.as_json(runs), as_json=True)
    elif as_csv:
        sys.stdout.buffer.write(exports.as_csv(runs).encode("utf-8", "replace"))


@click.command(epilog=example("testbed report run.h5 -o report.html --figures figures/"))
@_logs
@options.output("The page to write.", "FILE.html")
@click.option("--figures", type=PATH, metavar="DIR", help="Also save each figure there as PDF.")
@options.force
def report(
    logs: tuple[Path, ...],
    overrides: tuple[str, ...],
    jobs: int | None,
    scheduler: str | None,
    output: Path,
    figures: Path | None,
    force: bool,
) -> None:
    """Write a self-contained HTML report. Several logs are overlaid, with a trend over time."""
    from captures.atomic import refuse_overwrite

    refuse_overwrite(output, force)
    runs = _opened(logs, overrides)
    _analyse(runs, jobs, scheduler, "testbed.report")

    from testbed.report import write_report

    write_report(runs, output, figures=figures, force=force)
    _log.info("Wrote %s", output)


@click.command(
    epilog=example("testbed compare baseline.h5 tonight.h5 --junit results.xml --tolerance evm_db=1")
)
@click.argument("baseline", type=PATH)
@click.argument("log", type=PATH)
@click.option("--junit", type=PATH, metavar="FILE", help="Also write the verdicts as JUnit XML.")
@click.option(
    "--tolerance",
    "tolerances",
    multiple=True,
    metavar="KEY=VALUE",
    help="power_db, papr_db, evm_db, aclr_db, mask_db, efficiency_percent, ber_ratio or sigmas. May be repeated.",
)
@options.workers
@options.force
def compare(
    baseline: Path,
    log: Path,
    junit: Path | None,
    tolerances: tuple[str, ...],
    jobs: int | None,
    scheduler: str | None,
    force: bool,
) -> None:
    """Judge a run against a baseline. Exits 1 on a regression or a missing point."""
    with _loading():
        from captures.atomic import atomic_write, refuse_overwrite
        from testbed.cli import show
        from testbed.offline.compare import Tolerances, compare_runs
        from testbed.offline.run import Run
        from testbed.offline.tables import MODES, Rows

    if junit:
        refuse_overwrite(junit, force)
    run, earlier, allowed = Run(log), Run(baseline), Tolerances.parse(tolerances)
    _analyse([earlier, run], jobs, scheduler)
    found = compare_runs(earlier, run, allowed)
    if junit:
        junit.parent.mkdir(parents=True, exist_ok=True)
        with atomic_write(junit) as temporary:
            temporary.write_bytes(found.junit())
    show.line(
        f"{found.count('pass')} pass, {found.count('regression')} regression, {found.count('missing')} missing",
        "bold",
    )
    if run.mode in MODES:
        show.line(MODES[run.mode], "yellow")
    for note in found.notes:
        show.line(note, "yellow")
    if found.unmatched:
        show.line(f"{found.unmatched} points are not in the baseline, and were not judged.")
    show.line("The set-ups differ in:" if found.differences else "The set-ups are the same.")
    for difference in found.differences:
        show.line(f"  {difference}")
    rows = [(str(outcome.setting), outcome.verdict, "; ".join(outcome.reasons)) for outcome in found.outcomes]
    show.rows(Rows("Points", ["Setting", "Verdict", "Why"], list(rows)))
    click.get_current_context().exit(0 if found.passed else 1)


@click.command(epilog=example("testbed paper -o paper --jobs 2"))
@options.output("The folder for the figures, index.html and results.json.", "DIR", "paper")
@click.option(
    "--blocks", type=click.IntRange(1), metavar="B", help="Blocks for each CCDF. The default resolves 1e-3."
)
@click.option(
    "--seed", type=click.IntRange(0), default=1, metavar="K", help="Of the symbols, channels and noise."
)
@options.workers
@options.force
def paper(
    output: Path, blocks: int | None, seed: int, jobs: int | None, scheduler: str | None, force: bool
) -> None:
    """Reproduce the paper's three studies, and compare its scheme with its rivals."""
    from captures.atomic import refuse_overwrite
    from testbed.cli import show
    from testbed.paper import DEFAULT_BLOCKS, OUTPUT_FILES, run_paper
    from testbed.parallel import cores, open_mapper

    for name in OUTPUT_FILES:
        refuse_overwrite(output / name, force)
    with open_mapper(jobs or cores(), scheduler) as mapper, show.progress() as progress:
        run_paper(output, blocks=blocks or DEFAULT_BLOCKS, seed=seed, mapper=mapper, progress=progress)
    show.line(f"Report: {(output / 'index.html').resolve()}")


COMMANDS = (analyze, report, compare, paper)
