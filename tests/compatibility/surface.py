"""The public surface, one item a line. To record an addition:

python -m tests.compatibility.surface
"""

import dataclasses
import inspect
from importlib import import_module
from pathlib import Path
from typing import get_args

from pydantic import BaseModel

from drivers import catalogue
from testbed import Best, Point
from testbed.cli import cli
from testbed.config.bench import Bench
from testbed.config.plan import FileTable, Plan
from waveforms.receiver import Estimates
from waveforms.schemes import SCHEMES


def _arguments(name, function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    for position, parameter in enumerate(p for p in parameters if p.name != "self"):
        place = "keyword" if parameter.kind == parameter.KEYWORD_ONLY else position
        yield f"{name}({parameter.name}) {place}" + " required" * (parameter.default is parameter.empty)


def names():
    for package in map(import_module, ("waveforms", "captures", "calibration", "drivers", "testbed")):
        for name in package.__all__:
            item, full = getattr(package, name), f"{package.__name__}.{name}"
            yield full
            yield from _arguments(full, item)
            if inspect.isclass(item) and not issubclass(item, Exception | BaseModel):
                for member in (member for member in dir(item) if not member.startswith("_")):
                    yield f"{full}.{member}"
                    yield from _arguments(f"{full}.{member}", getattr(item, member))


def commands():
    for name, command in cli.commands.items():
        for parameter in command.params:
            yield from (f"testbed {name} {flag}" for flag in parameter.opts)


def _keys(model, prefix):
    for name, field in model.model_fields.items():
        yield prefix + name
        for kind in (field.annotation, *get_args(field.annotation)):
            if inspect.isclass(kind) and issubclass(kind, BaseModel):
                yield from _keys(kind, f"{prefix}{name}.")


def toml_keys():
    yield from _keys(Bench, "bench.")
    yield from _keys(Plan, "plan.")
    yield from _keys(FileTable, "scheme.file.")
    for role, entries in catalogue.CATALOGUE.items():
        for driver, entry in entries.items():
            yield from _keys(catalogue.load(entry.driver).Settings, f"{role}.{driver}.")
    for name, scheme in SCHEMES.items():
        yield from (f"scheme.{name}.{field.name}" for field in dataclasses.fields(scheme))


def result_keys():
    for prefix, kind in (("points", Point), ("best", Best), ("estimates", Estimates)):
        yield from (f"json.{prefix}.{f.name}" for f in dataclasses.fields(kind) if f.name != "shares")


def surface():
    return sorted({*names(), *commands(), *toml_keys(), *result_keys()})


if __name__ == "__main__":
    record = Path(__file__).with_name("surface.txt")  # it only ever grows
    record.write_text(
        "\n".join(sorted({*record.read_text("utf-8").splitlines(), *surface()})) + "\n", "utf-8"
    )
