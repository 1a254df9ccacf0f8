"""Commands that set up and drive a bench."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli import options
from testbed.cli.options import PATH, example
from testbed.config.radios import RADIOS
from testbed.config.rigs import RIGS, write_rig
from testbed.config.standards import STANDARDS

if TYPE_CHECKING:
    from testbed.config.setup import Setup

_log = logging.getLogger("testbed")
_bench = options.several(
    click.option("--bench", type=PATH, required=True, metavar="FILE", help="The bench file."),
    click.option(
        "--mock", is_flag=True, help="Talk to emulators in place of the instruments. No hardware is touched."
    ),
    options.overrides("Change a key of the bench or plan, by its dotted name."),
)


OWN_PROCESS = "the command is all that this process does"


def _typed(path: Path) -> str:
    """For a suggested command. Double quotes, unlike those of shlex, work on Windows too."""
    return f'"{path}"' if " " in str(path) else str(path)


def _heed_off(setup: "Setup", mock: bool) -> None:
    from testbed.live.claim import keys_of
    from testbed.live.stops import stop_if_overtaken

    if click.get_current_context().obj == OWN_PROCESS:
        stop_if_overtaken(keys_of(setup, mock))


@click.command(epilog=example("testbed demo -o demo"))
@click.option(
    "-o",
    "--output",
    type=PATH,
    metavar="DIR",
    help="For run.h5 and report.html. Default: demo, or demo-2 if that is taken.",
)
@options.force
def demo(output: Path | None, force: bool) -> None:
    """Compare nine waveforms through the model of a measured amplifier."""
    from testbed.cli import show
    from testbed.demo import free_folder, run_demo

    folder = output or (Path("demo") if force else free_folder())
    with show.progress() as progress:
        run = run_demo(folder, force=force, progress=progress)
    show.results(run, every_point=False)
    show.line(f"Report: {(folder / 'report.html').resolve()}")


@click.command(epilog=example("testbed init lab --rig vsg-analyser", "testbed init nr --standard nr-20"))
@click.argument("folder", type=PATH, metavar="DIR")
@click.option(
    "--rig",
    type=click.Choice(RIGS, case_sensitive=False),
    default="sim",
    show_default=True,
    help="The kind of bench: simulated, a USRP, or a signal generator with a scope or an analyser.",
)
@click.option(
    "--standard",
    type=click.Choice(tuple(STANDARDS), case_sensitive=False),
    help="Give the plan this standard's grid, limits and mask, in place of the paper's. Not a conformance test.",
)
@click.option(
    "--radio",
    type=click.Choice(tuple(RADIOS), case_sensitive=False),
    help="The family of radio, with --rig usrp. Default: b2xx.",
)
@options.force
def init(folder: Path, rig: str, radio: str | None, standard: str | None, force: bool) -> None:
    """Write a starting bench.toml and plan.toml."""
    bench, plan = write_rig(folder, rig, force=force, standard=standard, radio=radio)
    files = f"{_typed(plan)} --bench {_typed(bench)}" + ("" if rig == "sim" else " --mock")
    _log.info("Wrote %s and %s. To try them without hardware:", bench, plan)
    _log.info("  testbed check %s\n  testbed run %s -o %s", files, files, _typed(folder / "run.h5"))


@click.command(epilog=example("testbed check plan.toml --bench bench.toml --mock"))
@click.argument("plan", type=PATH, required=False)
@_bench
def check(plan: Path | None, bench: Path, mock: bool, overrides: tuple[str, ...]) -> None:
    """With RF off, identify each instrument, and show a plan's peak levels, duration and disk space."""
    from testbed.cli import show
    from testbed.config.setup import load_setup
    from testbed.live.checking import check_bench
    from testbed.offline.tables import Rows, number

    setup = load_setup(bench, plan, overrides)
    checked = check_bench(setup, mock=mock)
    show.line(f"The bench is {checked.mode}, and RF is off. Calibration: {checked.calibration or 'none'}.")
    show.rows(Rows("Instruments", ["Role", "Identity"], list(checked.identities.items())))
    rows = [
        (
            s.name,
            number(s.peak_dbm),
            number(s.limit_dbm),
            number(None if s.limit_dbm is None else s.margin_db),
            s.limit_key,
        )
        for s in checked.stations
    ]
    title = (
        "Peak levels at the plan's highest drive"
        if setup.plan and not setup.plan.sweep.chooses_levels
        else "Peak levels at the most drive that is allowed"
    )
    show.rows(Rows(title, ["Where", "Peak, dBm", "Limit, dBm", "Margin, dB", "Limit"], list(rows)))
    if setup.plan and setup.plan.sweep.chooses_levels and setup.plan.sweep.highest_input_dbm is None:
        show.line(
            "The plan has no levels, so the run may drive this hard. sweep.highest_input_dbm sets a lower ceiling."
        )
    if cost := checked.estimate:
        show.line()
        show.line(
            f"About {cost.points} points, which would take about {show.duration(cost.duration_s)} on real instruments "
            f"(from assumed delays). The log takes about {cost.log_bytes / 1e6:,.0f} MB, and the run needs "
            f"{cost.free_bytes / 1e6:,.0f} MB free."
        )


def _ask(step: str) -> None:
    click.echo(step, err=True, nl=False)
    try:
        input()
    except EOFError:
        raise ValueError(
            "calibrating needs a person to move cables and press Enter; run it in a terminal"
        ) from None


@click.command(epilog=example("testbed calibrate --bench bench.toml --mock"))
@_bench
@click.option(
    "--plan",
    type=PATH,
    metavar="FILE",
    help="The plan whose carriers and sample rate are calibrated. Default: plan.toml beside the bench file.",
)
@options.force
def calibrate(bench: Path, mock: bool, overrides: tuple[str, ...], plan: Path | None, force: bool) -> None:
    """Measure the source's level, the receiver's scale and the bench's own EVM and ACLR."""
    from testbed.cli import show
    from testbed.config.setup import load_setup
    from testbed.live.calibrate import calibrate_bench
    from testbed.offline.tables import Rows, number

    if plan is None and not (plan := bench.parent / "plan.toml").exists() and bench.exists():
        raise FileNotFoundError(
            f"there is no {plan}; give --plan FILE, whose carriers and rate are calibrated"
        )
    found = calibrate_bench(load_setup(bench, plan, overrides), mock=mock, force=force, ask=_ask)
    response_db = found.receiver_response_db
    columns = {
        "MHz": found.frequencies_hz / 1e6,
        "Source error, dB": found.source_offset_db,
        "Receiver error, dB": response_db[:, response_db.shape[1] // 2],
        "Ripple, dB": response_db.max(axis=1) - response_db.min(axis=1),
        "Noise, dBm/Hz": found.noise_dbm_per_hz,
        "Image, dBc": found.image_dbc,
        "DC, dBc": found.dc_dbc,
        "Floor EVM, dB": found.floor_evm_db,
        "Floor ACLR, dB": found.floor_aclr_db,
    }
    title = f"Calibration of the {found.mode} bench" + (
        "" if found.has_sensor else ", without a sensor: power stays uncalibrated"
    )
    show.rows(
        Rows(title, list(columns), [list(map(number, row)) for row in zip(*columns.values(), strict=True)])
    )


@click.command(
    epilog=example(
        "testbed run plan.toml --bench bench.toml -o run.h5 --set payload.blocks=400",
        "testbed run plan.toml --bench bench.toml -o run.h5 --set sweep.input_dbm=false --watch",
    )
)
@click.argument("plan", type=PATH)
@_bench
@options.output("The log to write.", "LOG")
@click.option(
    "--resume", is_flag=True, help="Keep the points that the log already has, and measure the rest."
)
@click.option("--watch", is_flag=True, help="Open the run in a browser, as `testbed view` does.")
@options.force
def run(
    plan: Path,
    bench: Path,
    mock: bool,
    overrides: tuple[str, ...],
    output: Path,
    resume: bool,
    watch: bool,
    force: bool,
) -> None:
    """Check a plan against the bench's limits, then measure it."""
    from testbed.cli import show
    from testbed.config.setup import load_setup
    from testbed.live.runner import run_plan

    setup = load_setup(bench, plan, overrides)
    if watch:
        from testbed.view.watch import start_viewer

        if address := start_viewer(output, setup, mock):
            click.echo(address)
    _heed_off(setup, mock)
    with show.progress() as progress:
        measured = run_plan(
            setup,
            output,
            mock=mock,
            resume=resume,
            force=force,
            progress=progress,
            time_left=progress.time_left,
        )
    show.results(measured, every_point=False)
    _log.info(
        "To list every point: testbed analyze %(log)s\nTo look inside them: testbed view %(log)s\n"
        "To write a report:   testbed report %(log)s -o report.html",
        {"log": _typed(output)},
    )


@click.command(epilog=example("testbed off --bench bench.toml", "testbed off --bench bench.toml --release"))
@_bench
@click.option(
    "--release", is_flag=True, help="After switching off, allow runs again on a bench that was stopped."
)
def off(bench: Path, mock: bool, overrides: tuple[str, ...], release: bool) -> None:
    """Emergency stop: end any run on the bench, RF off, then bias down."""
    from testbed.live.off import switch_off_file

    outputs = switch_off_file(bench, overrides, mock=mock, release=release)
    done = (
        "RF is off and the bias is down."
        if outputs.has("drain")
        else "RF is off; the bias is yours to switch off."
    )
    click.echo(f"With --mock no real instrument was touched. On the emulators: {done}" if mock else done)


COMMANDS = (demo, init, check, calibrate, run, off)
