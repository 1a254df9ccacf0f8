"""JSON, and the numbers that a file's header declares, read without trusting them."""

import json
import math
from typing import Any

import numpy as np


def number(value: Any, name: str) -> float | None:
    """A finite number from a field that may be absent."""
    if value is None:
        return None
    try:
        result = math.nan if isinstance(value, bool) else float(value)
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise ValueError(f"its {name}, {str(value)[:30]!r}, is not a finite number.")
    return result


def whole(value: Any, name: str) -> int:
    """A count from a field that must be there."""
    result = number(value, name)
    if result is None:
        raise ValueError(f"it does not give its {name}.")
    if result < 0 or not result.is_integer():
        raise ValueError(f"its {name}, {result:g}, is not a count.")
    return int(result)


def json_object(text: str, name: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{name} is not valid JSON at line {error.lineno}: {error.msg}.") from None
    except RecursionError:
        raise ValueError(f"{name} is nested too deeply.") from None
    return mapping(value, name)


def mapping(value: Any, name: str) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise ValueError(f"{name} is missing, or is not a JSON object.")
    return value


def json_text(value: dict[str, Any]) -> str:
    """Strict JSON in ASCII. NumPy's numbers and arrays become plain ones."""
    try:
        return json.dumps(value, indent=2, allow_nan=False, default=_plain) + "\n"
    except (TypeError, ValueError) as error:
        raise ValueError(f"the metadata cannot be stored as JSON: {error}.") from None


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")
