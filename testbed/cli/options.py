"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import click

from testbed.config.units import parse_quantity

Command = TypeVar("Command", bound=Callable[..., Any])
PATH = click.Path(path_type=Path)


def hertz(_: click.Context, __: click.Parameter, text: str | None) -> float | None:
    try:
        value = None if text is None else parse_quantity(text, "hz")
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    if value is not None and value <= 0:
        raise click.BadParameter("it must be above 0")
    return value


def example(*lines: str) -> str:
    return "\b\nExample:\n" + "\n".join(f"  {line}" for line in lines)


def several(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def output(what: str, metavar: str, default: str | None = None) -> Callable[[Command], Command]:
    given: dict[str, Any] = {"default": default, "show_default": True} if default else {"required": True}
    return click.option("-o", "--output", type=PATH, metavar=metavar, help=what, **given)


def overrides(what: str) -> Callable[[Command], Command]:
    return click.option(
        "--set", "overrides", multiple=True, metavar="KEY=VALUE", help=f"{what} May be repeated."
    )


force = click.option("--force", is_flag=True, help="Replace what is already there.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
workers = several(
    click.option(
        "--jobs",
        type=click.IntRange(1, 256),
        metavar="N",
        help="Local processes to use. Default: one a core, where that pays.",
    ),
    click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler whose workers see the same files."),
)
