"""Results for programs and spreadsheets."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from typing import Any

from testbed.offline.headline import answer
from testbed.offline.run import Run, tried_by
from testbed.offline.tables import cautions


def as_json(runs: Sequence[Run]) -> dict[str, Any]:
    return {
        "logs": [
            {
                "log": str(r.path),
                "name": r.name,
                "mode": r.mode,
                "started": r.started,
                "status": r.status,
                "warnings": cautions(r),
                "headline": answer(r),
            }
            for r in runs
        ],
        "best": [best.row() | {"log": str(run.path)} for run in runs for best in run.best],
        "tried": [best.row() | {"log": str(run.path)} for run in runs for best in tried_by(run)],
        "points": [row | {"log": str(run.path)} for run in runs for row in run.table()],
    }


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    value = json.dumps(value) if isinstance(value, dict) else value
    value = "; ".join(value) if isinstance(value, tuple) else value
    formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if formula else value


def as_csv(runs: Iterable[Run]) -> str:
    rows = [
        {"log": str(run.path), "name": run.name, "mode": run.mode, **row}
        | {f"estimated_{name}": value for name, value in row["estimates"].items()}
        for run in runs
        for row in run.table()
    ]
    heads = [head for head in dict.fromkeys(key for row in rows for key in row) if head != "estimates"]
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerows([heads, *([_cell(row.get(head)) for head in heads] for row in rows)])
    return out.getvalue()
