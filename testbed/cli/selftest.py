"""The command that tries the drivers on a bench's instruments."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from testbed.cli import options
from testbed.cli.options import PATH, example

if TYPE_CHECKING:
    from testbed.live.selftest import SelfTest

_log = logging.getLogger("testbed")
_FAILED = 3


def _ask(question: str) -> bool:
    click.echo(f"{question} [yes/no] ", err=True, nl=False)
    try:
        return input().strip().lower() in ("y", "yes")
    except EOFError:
        _log.info("\nThere is nobody to answer; run it in a terminal, or add --amplifier-out.")
        return False


def _show(result: "SelfTest") -> None:
    from testbed.cli import show
    from testbed.offline.tables import Rows

    def milliseconds(seconds: float | None) -> str:
        return "" if seconds is None else f"{seconds * 1000:.0f}"

    rows = []
    for each in result.instruments:
        step = max((t for t in result.timings if t.instrument == each.instrument), key=lambda t: t.duration_s)
        times = map(milliseconds, (each.median_reply_s, each.slowest_reply_s, each.delay_s))
        longest = f"{step.step}, {step.duration_s:.1f} s"
        rows.append([each.instrument, each.identity or "not opened", str(each.messages), *times, longest])
    heads = [
        "Role",
        "Identity",
        "Messages",
        "Median reply, ms",
        "Slowest reply, ms",
        "Delay, ms",
        "Longest step",
    ]
    show.rows(Rows(f"Instruments of the {result.mode} bench", heads, list(rows)))
    for title, lines in (
        ("Failures", [f"{each.instrument}: {each.command}: {each.problem}" for each in result.failures]),
        ("Notes", result.notes),
        (
            "For the bench file",
            [f"{each.key} = {each.value}  # {each.reason}" for each in result.suggestions],
        ),
    ):
        if lines:
            show.line()
            show.line(title, "bold")
        for line in lines:
            show.line(line)
    state = (
        "RF and the outputs are off."
        if result.left_off
        else "NOT ALL IS CONFIRMED OFF: look at the instruments."
    )
    show.line()
    show.line(
        f"Failures: {len(result.failures) or 'none'}. {'' if result.mode == 'replayed' else state}", "bold"
    )


@click.command(epilog=example("testbed selftest --bench bench.toml -o selftest.txt"))
@click.option("--bench", type=PATH, metavar="FILE", help="The bench file.")
@click.option("--mock", is_flag=True, help="Drive emulators in place of the instruments.")
@options.overrides("Change a key of the bench or plan, by its dotted name.")
@click.option(
    "--plan",
    type=PATH,
    metavar="FILE",
    help="The plan whose first carrier and sample rate are used. Default: plan.toml beside the bench file.",
)
@click.option("-o", "--output", type=PATH, metavar="FILE", help="Write a transcript, fit for a bug report.")
@click.option("--amplifier-out", is_flag=True, help="Confirm beforehand that the amplifier is disconnected.")
@click.option(
    "--replay",
    type=PATH,
    metavar="FILE",
    help="Run the drivers against this transcript, in place of a bench.",
)
@options.as_json
@options.force
def selftest(
    bench: Path | None,
    mock: bool,
    overrides: tuple[str, ...],
    plan: Path | None,
    output: Path | None,
    amplifier_out: bool,
    replay: Path | None,
    as_json: bool,
    force: bool,
) -> None:
    """Try every instrument's commands, with the amplifier out of the circuit."""
    from testbed.cli import show
    from testbed.config.setup import load_setup
    from testbed.live.selftest import replay_selftest, selftest_bench

    if replay:
        if bench or plan or output or overrides:
            raise click.UsageError("--replay goes with no --bench, --plan, --set or -o")
        result = replay_selftest(replay)
    elif bench:
        if plan is None and (beside := bench.parent / "plan.toml").exists():
            plan = beside
        setup = load_setup(bench, plan, overrides)
        ask = (lambda _: True) if amplifier_out else _ask
        result = selftest_bench(setup, output, mock=mock, force=force, ask=ask)
    else:
        raise click.UsageError("Missing option '--bench'.")
    if as_json:
        show.values(result.values(), as_json=True)
    else:
        _show(result)
    if output and not any(each.command == "transcript" for each in result.failures):
        _log.info("Wrote %s. Read it before you share it.", output)
    if result.failures:
        click.get_current_context().exit(_FAILED)


COMMANDS = (selftest,)
