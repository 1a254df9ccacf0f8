"""The ``testbed`` command. Its modules import the heavy libraries only once a command runs."""

import io
import logging
import os
import sys
import warnings
from typing import Any

import click

from testbed.cli import bench, files, models, results, selftest, view

_log = logging.getLogger("testbed")


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _say(f"Warning: {record.getMessage()}" if record.levelno >= logging.WARNING else record.getMessage())


def _say(message: str) -> None:
    try:
        print(message, file=sys.stderr, flush=True)
    except OSError:  # the terminal has hung up, which must not stop a shutdown
        return


def _describe(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return str(error) or "stopped by Ctrl-C"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, ValueError | OSError) or hasattr(error, "exit_status"):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}. Run again with --debug, and report the traceback."


class _Group(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        """Turn an error into a line or two and an exit status."""
        handler, level = _Messages(), _log.level
        _log.addHandler(handler)
        _log.setLevel(logging.INFO)
        said: set[str] = set()

        def show_once(message: Warning | str, *_: object, **__: object) -> None:
            if str(message) not in said:
                said.add(str(message))
                _log.warning("%s", message)

        try:
            with warnings.catch_warnings():
                warnings.showwarning = show_once
                return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit):
            raise
        except BrokenPipeError:  # as under `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            ctx.exit(141)
        except (Exception, KeyboardInterrupt) as error:
            if ctx.meta.get("debug"):
                import traceback

                _say(traceback.format_exc())
            _say(f"Error: {_describe(error)}")
            ctx.exit(getattr(error, "exit_status", 130 if isinstance(error, KeyboardInterrupt) else 2))
        finally:
            _log.removeHandler(handler)
            _log.setLevel(level)


def _set_debug(ctx: click.Context, _: click.Parameter, value: bool) -> None:
    ctx.meta["debug"] = value or ctx.meta.get("debug")


_debug = click.option(
    "--debug", is_flag=True, expose_value=False, callback=_set_debug, help="Show a traceback on error."
)


@click.group(
    cls=_Group,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="\b\nExample:\n  testbed demo",
)
@click.version_option(package_name="frfdm-testbed")
@_debug
def cli() -> None:
    """Measure how much output an RF amplifier gives within EVM and ACLR limits, with DA-FrFDM, OFDM and others."""


_MODULES = (bench, selftest, view, results, files, models)
for _command in (command for module in _MODULES for command in module.COMMANDS):
    _command.short_help = _command.help  # whole, where click would cut it short
    cli.add_command(_debug(_command))


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a console that cannot print α must not end a run
            stream.reconfigure(errors="replace")
    cli(prog_name="testbed", obj=bench.OWN_PROCESS)
