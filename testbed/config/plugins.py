"""Users' own classes: from "file.py:Class", "module:Class" or an entry point. Only a plan, a bench file or the
user's own command line may name one; a log never gets here."""

import contextlib
import hashlib
import importlib
import inspect
import linecache
import sys
import traceback
import types
from collections.abc import Callable, Iterator
from difflib import get_close_matches
from importlib import metadata
from pathlib import Path
from typing import Any

from captures.text import read_text
from testbed.config.reading import resolve
from waveforms.schemes.checking import place_of

SCHEMES, DRIVERS = "frfdm_testbed.schemes", "frfdm_testbed.drivers"
_PRODUCT = ("waveforms", "captures", "calibration", "drivers", "testbed")


class PlugInError(ValueError):
    pass


def tidy_name(text: str) -> str:
    """Letter case is free in our own names, and not in a file's or a class's."""
    return text.strip() if ":" in text else text.strip().lower()


def entry_points(group: str) -> dict[str, metadata.EntryPoint]:
    return {entry.name.lower(): entry for entry in metadata.entry_points(group=group)}


def is_plug_in(reference: str, group: str) -> bool:
    return ":" in reference or reference.endswith(".py") or reference in entry_points(group)


def _files_of(kind: type) -> set[str]:
    own = [
        each
        for each in kind.__mro__
        if each.__module__.split(".")[0] not in (*_PRODUCT, "builtins", "typing", "abc")
    ]
    return {file for each in own if (file := getattr(sys.modules.get(each.__module__), "__file__", None))}


def _describe(error: BaseException, is_own: Callable[[str], bool], otherwise: str) -> str:
    """The deepest line of the user's own code that the error came through."""
    if isinstance(error, SyntaxError) and error.filename:
        return f"{error.filename}, line {error.lineno}: SyntaxError: {error.msg}"
    own = [frame for frame in traceback.extract_tb(error.__traceback__) if is_own(frame.filename)]
    place = f"{own[-1].filename}, line {own[-1].lineno}" if own else otherwise
    return f"{place}: {type(error).__name__}: {error}".rstrip(": ")


def own_line(error: BaseException, kind: type) -> str | None:
    """Where the error was raised, if that is in this class's own code."""
    last = traceback.extract_tb(error.__traceback__)[-1]
    return f"{last.filename}, line {last.lineno}" if last.filename in _files_of(kind) else None


def describe(error: BaseException, kind: type) -> str:
    return _describe(error, _files_of(kind).__contains__, place_of(kind))


@contextlib.contextmanager
def blaming(kind: type | None, *passing: type[Exception]) -> Iterator[None]:
    """Report what goes wrong inside the block as a mistake in this class. None stands for one of our own."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if kind is None or isinstance(error, (PlugInError, *passing)):
            raise
        raise PlugInError(describe(error, kind)) from error


def _also_search(folder: Path) -> None:
    """Last of all, so that a user's ``random.py`` hides nothing. And for good, since a method may import late."""
    if (name := str(folder.resolve())) not in sys.path:
        sys.path.append(name)
    importlib.invalidate_caches()


def _run_file(path: Path) -> types.ModuleType:
    """Once for each text that it has had, so that a notebook sees an edit."""
    text = read_text(path)
    name = f"_frfdm_plug_in_{hashlib.sha256(f'{path}{text}'.encode(errors='replace')).hexdigest()[:16]}"
    if name not in sys.modules:
        sys.modules[name] = module = types.ModuleType(name)  # dataclasses and pydantic look it up
        module.__file__ = str(path)
        linecache.checkcache(str(path))
        try:
            exec(compile(text, str(path), "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _is_users(filename: str) -> bool:
    root = Path(__file__).resolve().parents[2]
    return not filename.startswith("<") and not any(
        Path(filename).is_relative_to(folder)
        for folder in (*(root / name for name in _PRODUCT), Path(traceback.__file__).parent)
    )


def load_class(reference: str, group: str, folder: Path) -> type:
    if entry := entry_points(group).get(reference) if ":" not in reference else None:
        reference = f"{entry.module}:{entry.attr}"
    place, _, name = (part.strip() for part in reference.rpartition(":"))
    if not place or not all(part.isidentifier() for part in name.split(".")):
        raise PlugInError(f'{reference!r} names no class; write "file.py:Class" or "module:Class"')
    path = resolve(place, folder).resolve() if place.lower().endswith(".py") else None
    if path and not path.is_file():
        raise PlugInError(f"there is no file {path}")
    try:
        for place_to_search in [path.parent] if path else [folder, Path()]:
            _also_search(place_to_search)
        found: Any = _run_file(path) if path else importlib.import_module(place)
    except (Exception, SystemExit) as error:
        is_own = str(path).__eq__ if path else _is_users
        raise PlugInError(_describe(error, is_own, place)) from error
    for part in name.split("."):
        if not hasattr(found, part):
            own = [k for k, v in vars(found).items() if getattr(v, "__module__", "") == found.__name__]
            hint = "".join(f"; did you mean {near}?" for near in get_close_matches(part, own, 1, 0.0))
            raise PlugInError(f"{path or place} has no {part}{hint}")
        found = getattr(found, part)
    if not inspect.isclass(found):
        raise PlugInError(f"{place_of(found)}: {name} is not a class")
    return found
