"""The little of a bench that it takes to switch it off, read from a file that may have any other fault."""

import re
import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property
from pathlib import Path
from typing import Any, Self, cast

from captures.text import read_text
from drivers.settings import InstrumentSettings
from testbed.config.bench import (
    RETRY_S,
    Bench,
    Bias,
    DischargeTime,
    Guardian,
    SettleTime,
    driver_class,
    settings_model,
)
from testbed.config.reading import Model, Table, Tree, read_toml, set_key, split_override, validate
from testbed.config.supplies import same_address, sharing_faults

SWITCHED = ("source", "gate", "drain")
# With one of these wrong, or left to its default, another output could be switched in place of the right one.
_VITAL = ("driver", "address", "channel", "path", "reversed_leads")
_UNREADABLE = object()


class _Sequence(Table):
    pinch_off_v: float | None = None
    discharge_s: DischargeTime = Bias.model_fields["discharge_s"].default
    settle_s: SettleTime = Bias.model_fields["settle_s"].default


@dataclass(frozen=True)
class Outputs:
    instruments: dict[str, InstrumentSettings]
    folder: Path
    pinch_off_v: float | None
    discharge_s: float
    retry_s: float
    unusable: dict[str, str] = field(default_factory=dict)  # why, by name
    addresses: tuple[str, ...] = ()  # of all the bench's instruments
    settle_s: float = _Sequence().settle_s

    def has(self, name: str) -> bool:
        return name in self.instruments or name in self.unusable

    @classmethod
    def of(cls, bench: Bench, folder: Path) -> Self:
        instruments, bias = bench.instruments, bench.bias or _Sequence()
        return cls(
            instruments={name: instruments[name] for name in SWITCHED if name in instruments},
            folder=folder.resolve(),
            pinch_off_v=bias.pinch_off_v,
            discharge_s=bias.discharge_s,
            settle_s=bias.settle_s,
            retry_s=bench.guardian.retry_s or RETRY_S,
            addresses=tuple(settings.address for settings in instruments.values()),
        )

    @cached_property
    def drivers(self) -> dict[str, Any]:
        """Loaded once, so that a later edit of a user's driver cannot spoil a shutdown."""
        return {name: driver_class(name, s.driver, self.folder) for name, s in self.instruments.items()}

    def tree(self) -> Tree:
        """What ``from_tree`` needs, as plain values."""
        return {name: settings.model_dump(mode="json") for name, settings in self.instruments.items()} | {
            "bias": {
                "pinch_off_v": self.pinch_off_v,
                "discharge_s": self.discharge_s,
                "settle_s": self.settle_s,
            },
            "guardian": {"retry_s": self.retry_s},
        }

    @classmethod
    def from_tree(cls, tree: Tree, folder: Path) -> Self:
        instruments, unusable = dict[str, InstrumentSettings](), dict[str, str]()
        for name in SWITCHED:
            # A drain is implied by a gate or a [bias] table, even if its own heading is mistyped.
            needed = name == "source" or (name == "drain" and any(map(tree.get, ("gate", "bias"))))
            if tree.get(name) is not None or needed:
                try:
                    instruments[name] = _instrument(name, tree.get(name), folder)
                except ValueError as error:
                    unusable[name] = str(error)
        bias = _valid_part(_Sequence, tree.get("bias"))
        if bias.pinch_off_v is not None and not tree.get("gate"):
            unusable["gate"] = "the bench file has bias.pinch_off_v, but no [gate] table"
        pair = [tree.get(name) for name in ("gate", "drain")]
        if same_address(*(table.get("address") if isinstance(table, dict) else None for table in pair)):
            supplies = {name: settings for name, settings in instruments.items() if name != "source"}
            for name, why in sharing_faults(supplies).items():
                del instruments[name]
                unusable[name] = why
        tables = [table for table in tree.values() if isinstance(table, dict)]
        return cls(
            instruments=instruments,
            folder=folder.resolve(),
            pinch_off_v=bias.pinch_off_v,
            discharge_s=bias.discharge_s,
            settle_s=bias.settle_s,
            retry_s=_valid_part(Guardian, tree.get("guardian")).retry_s or RETRY_S,
            unusable=unusable,
            addresses=tuple(t["address"] for t in tables if isinstance(t.get("address"), str)),
        )


def _valid_part(model: type[Model], table: object) -> Model:
    """For a table whose keys all have defaults: those that are right, each judged alone."""
    kept = {}
    for key, value in table.items() if isinstance(table, dict) else ():
        try:
            validate(model, {key: value}, "")
        except ValueError:
            continue
        kept[key] = value
    return validate(model, kept, "")


def _instrument(name: str, table: object, folder: Path) -> InstrumentSettings:
    if not isinstance(table, dict):
        raise ValueError(f"the bench file has no [{name}] table")
    table = dict(table)
    if not isinstance(table.get("driver"), str):
        raise ValueError(f"{name}.driver is missing, or cannot be read")
    model = settings_model(name, table, folder)
    absent = [key for key in model.model_fields if key not in table]
    for key in [key for key in table if key not in model.model_fields]:
        value = table.pop(key)
        if meant := get_close_matches(key, absent, 1, 0.8):
            table[meant[0]] = value
        elif name != "source" and "channel" in absent and not isinstance(value, float):
            raise ValueError(f"unknown key {name}.{key} might stand for {name}.channel")
        elif "setup" in absent and (isinstance(value, list) or value is _UNREADABLE):
            table.setdefault("setup", _UNREADABLE)
    for key, value in table.items():
        if value is _UNREADABLE and key in _VITAL:
            raise ValueError(f"{name}.{key} cannot be read")
        if key in ("channel", "path") and isinstance(value, str) and value.strip().isdecimal():
            table[key] = int(value)
    if table["driver"] == "scpi" and name != "source":
        try:
            table = cast(Any, model).salvage(table)
        except ValueError as error:
            raise ValueError(f"{name}.{error}") from None
    table = {key: value for key, value in table.items() if value is not _UNREADABLE}
    try:
        return validate(model, table, name)
    except ValueError:
        needed = {k: v for k, v in table.items() if k in _VITAL or model.model_fields[k].is_required()}
        settings = validate(model, needed, name)
    for key, value in table.items():  # keep each of the others that is right
        try:
            settings = validate(model, needed | {key: value}, name)
        except ValueError:
            continue
        needed[key] = value
    return settings


def _salvage(text: str) -> Tree:
    """Line by line, from a file that is not TOML as a whole. A key that is given twice counts as unreadable."""
    tree: Tree = {}
    table: Tree = tree
    text = re.sub("[“”]", '"', text.replace("\xa0", " "))
    # A list of strings that runs over several lines counts as one line.
    for line in re.findall(
        r"""(?m)^[ \t]*\w+ *= *\[(?:[\s,]|"[^"\n]*"|'[^'\n]*'|#.*\n)*+\]|^.+""", text.replace("\r", "\n")
    ):
        if heading := re.match(r"\s*\[+\s*([\w.]+)|\s*([\w.]+)\s*(?:\]|#|$)", line):
            table = tree.setdefault((heading[1] or heading[2]).lower(), {})
            table = table if isinstance(table, dict) else {}
        elif key := re.match(r"\s*(\w+)", line):
            value: Any
            try:
                value = tomllib.loads(line)[key[1]]
            except (tomllib.TOMLDecodeError, KeyError):
                value = _UNREADABLE
            if (name := key[1].lower()) == "driver" and table.get(name, value) != value:
                table = {}  # the next instrument's, whose heading is lost
            table[name] = value if table.get(name, value) == value else _UNREADABLE
    return tree


def read_outputs(path: Path, overrides: Iterable[str] = ()) -> Outputs:
    """Raises only for a file that cannot be read at all."""
    try:
        _, tree = read_toml(path)
    except ValueError:
        tree = _salvage(read_text(path))
    for override in overrides:
        try:
            set_key(tree, *split_override(override))
        except ValueError:
            continue
    return Outputs.from_tree(tree, path.parent)
