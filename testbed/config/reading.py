"""From TOML as people type it, and ``--set``, to checked settings, with errors that name the key."""

import json
import logging
import re
import tomllib
from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ConfigDict, ValidationError

from captures.text import read_text
from testbed.config.units import parse_quantity, unit_of

Model = TypeVar("Model", bound=BaseModel)
Tree = dict[str, Any]
_log = logging.getLogger("testbed")
_MAX_BYTES = 1_000_000


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


def _lower_keys(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    lowered = {key.lower(): _lower_keys(item) for key, item in value.items()}
    if len(lowered) < len(value):
        names = [key.lower() for key in value]
        raise ValueError(f"{max(names, key=names.count)} is given twice, in different letter case")
    return lowered


def _syntax_hint(line: str) -> str:
    if re.search("[“”‘’]", line):
        return 'Use straight quotes (").'
    if "\\" in line:
        return "Put a Windows path in single quotes."
    if re.search(r"=\s*[+-]?\d+,\d", line):
        return "Write decimals with a point."
    return 'Text and units need quotes, as in "2.4 GHz".' if "=" in line else "It should be a TOML file."


def read_toml(path: Path) -> tuple[str, Tree]:
    """The file's text, and its tables with lower-case keys."""
    if path.is_file() and path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large to be a TOML file of settings; are the arguments swapped?")
    text = read_text(path)
    raw = path.read_bytes()
    if b"\0" not in raw and raw.decode(errors="ignore").encode() != raw:  # neither UTF-16 nor UTF-8
        _log.warning(
            "%s is not UTF-8, and was read as Windows-1252; if names look wrong, save it as UTF-8", path
        )
    try:
        # Text pasted from a web page or a word processor brings no-break spaces with it.
        return text, _lower_keys(tomllib.loads(text.replace("\xa0", " ")))
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else ""
        hint = "Remove one of the two." if re.search("overwrite|twice", str(error)) else _syntax_hint(line)
        raise ValueError(f"{path}: {error}: {line.strip()[:80]!r}. {hint}") from None
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None


def split_override(override: str) -> tuple[list[str], Any]:
    """KEY=VALUE. The value is TOML; a shell strips quotes, so what is not TOML is text, or a list of it."""
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise ValueError(f"--set takes KEY=VALUE, such as payload.blocks=400, not {override!r}")
    try:
        value = _lower_keys(tomllib.loads(f"value = {text}"))["value"]
    except tomllib.TOMLDecodeError:
        value = text.strip()
        if value.lower() in ("true", "false"):  # as Python spells them
            value = value.lower() == "true"
        elif value.startswith("[") and value.endswith("]"):
            value = [item.strip(" \"'") for item in value[1:-1].split(",")]
    return key.strip().lower().split("."), value


def set_key(tree: Tree, keys: Sequence[str], value: Any) -> None:
    for depth, key in enumerate(keys[:-1]):
        tree = tree.setdefault(key, {})
        if not isinstance(tree, dict):
            raise ValueError(f"--set {'.'.join(keys)}: {'.'.join(keys[: depth + 1])} is a value, not a table")
    tree[keys[-1]] = value


def nearest(name: str, known: Iterable[str]) -> str:
    known = list(known)
    near = [key for key in known if key.startswith(f"{name}_")] or get_close_matches(name, known, 1, 0.5)
    return f"did you mean {near[0]}?" if near else f"the keys here are {', '.join(known)}"


def _with_units(value: Any, path: tuple[str, ...], unit: str | None = None) -> Any:
    if isinstance(value, dict):
        inherited = {"start": unit, "stop": unit, "step": "db" if unit == "dbm" else unit}
        return {k: _with_units(v, (*path, k), unit_of(k) or inherited.get(k, unit)) for k, v in value.items()}
    if isinstance(value, list):
        return [_with_units(item, path, unit) for item in value]
    try:
        return parse_quantity(value, unit) if unit and isinstance(value, str) else value
    except ValueError as error:
        raise ValueError(f"{'.'.join(path)}: {error}") from None


def _keys_at(model: type[BaseModel], location: Sequence[int | str]) -> Iterable[str]:
    for key in location:
        if field := model.model_fields.get(str(key)):
            kinds = (field.annotation, *get_args(field.annotation))
            model = next((k for k in kinds if isinstance(k, type) and issubclass(k, BaseModel)), model)
    return model.model_fields


def _explain(model: type[BaseModel], problem: Any) -> str:
    location = problem["loc"]
    # A part in angle brackets names one of the shapes that a value may have.
    key = ".".join(part for part in location if isinstance(part, str) and not part.startswith("<"))
    if problem["type"] == "extra_forbidden":
        return f"unknown key {key}; {nearest(str(location[-1]), _keys_at(model, location[:-1]))}"
    if problem["type"] == "missing":
        return f"{key} is missing"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}".removeprefix(": ")
    wanted = problem["msg"].replace("Input should", "should").replace("an object", "a table")
    return f"{key} {wanted[0].lower()}{wanted[1:]}, not {json.dumps(problem['input'], default=str)[:60]}"


def validate(model: type[Model], tree: Tree, source: object) -> Model:
    """Strictly: true is no number, and 1.5 no count."""
    try:
        return model.model_validate_json(json.dumps(_with_units(tree, ()), default=str), strict=True)
    except ValidationError as error:
        # A mistyped key also makes the right one missing; the first message covers both.
        problems = [p for p in error.errors() if p["type"] == "extra_forbidden"] or error.errors()
        raise ValueError("\n".join(f"{source}: {_explain(model, p)}" for p in problems[:3])) from None
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def resolve(name: str, folder: Path) -> Path:
    """A file named in a bench or plan lies beside that file, or else in the working directory."""
    path = Path(name).expanduser()
    return path if path.exists() and not (folder / path).exists() else folder / path


def differences(old: Any, new: Any, key: str = "") -> list[str]:
    """One line for each dotted key whose value differs between two trees."""
    if isinstance(old, dict) and isinstance(new, dict):
        names = dict.fromkeys([*old, *new])
        return [line for k in names for line in differences(old.get(k), new.get(k), f"{key}.{k}".lstrip("."))]
    shown = [json.dumps(value, ensure_ascii=False) for value in (old, new)]
    return [] if old == new else [f"{key}: {shown[0]} → {shown[1]}"]
