"""A bench and a plan, as read from their files with any overrides."""

import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from testbed.config.bench import Bench, parse_bench
from testbed.config.plan import Plan
from testbed.config.reading import Tree, nearest, read_toml, set_key, split_override, validate

_log = logging.getLogger("testbed")


@dataclass(frozen=True)
class Setup:
    bench: Bench
    bench_path: Path
    bench_text: str
    overrides: tuple[str, ...] = ()
    plan: Plan | None = None
    plan_path: Path = Path()
    plan_text: str = ""

    def require_plan(self) -> Plan:
        if self.plan is None:
            raise ValueError("this needs a plan as well as a bench")
        return self.plan


def _override_plan(plan: Tree, keys: list[str], value: object) -> None:
    # Setting one kind of level replaces the other, which could not be removed otherwise.
    other = {"input_dbm": "output_dbm", "output_dbm": "input_dbm"}.get(keys[1] if len(keys) > 1 else "")
    if keys[0] == "sweep" and other and isinstance(plan.get("sweep"), dict):
        plan["sweep"].pop(other, None)
    if keys[0] == "sweep" and isinstance(value, str) and re.fullmatch(r"[-+]?\d+,\d+", value):
        _log.warning(
            "%s=%s is one number, with a decimal comma; a list is [%s]", ".".join(keys), value, value
        )
    set_key(plan, keys, str(value) if keys == ["name"] else value)


def load_setup(bench: str | Path, plan: str | Path | None = None, overrides: Iterable[str] = ()) -> Setup:
    """``overrides`` are KEY=VALUE, with the dotted key of either file."""
    bench_path, plan_path, overrides = Path(bench), Path(plan or ""), tuple(overrides)
    bench_text, bench_tree = read_toml(bench_path)
    plan_text, plan_tree = read_toml(plan_path) if plan else ("", {})
    if "sweep" in bench_tree and "source" not in bench_tree:
        raise ValueError(f"{bench_path} is a plan, but was given as the bench; the bench goes after --bench")
    if "source" in plan_tree and "sweep" not in plan_tree:
        raise ValueError(f"{plan_path} is a bench, but was given as the plan; the bench goes after --bench")
    for override in overrides:
        keys, value = split_override(override)
        if keys[0] in Bench.model_fields:
            set_key(bench_tree, keys, value)
        elif keys[0] in Plan.model_fields:
            _override_plan(plan_tree, keys, value)
        else:
            known = [*Bench.model_fields, *Plan.model_fields]
            raise ValueError(f"--set {override}: unknown key {keys[0]}; {nearest(keys[0], known)}")
    note = " with --set" if overrides else ""
    setup = Setup(
        bench=parse_bench(bench_tree, f"{bench_path}{note}", bench_path.parent),
        bench_path=bench_path,
        bench_text=bench_text,
        overrides=overrides,
        plan=validate(Plan, plan_tree, f"{plan_path}{note}") if plan else None,
        plan_path=plan_path,
        plan_text=plan_text,
    )
    if setup.plan:
        setup.plan.require_schemes(plan_path.parent, f"{plan_path}{note}")
    return setup
