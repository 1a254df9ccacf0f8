"""What makes a gate and a drain at one address impossible to sequence."""

import re
from collections.abc import Mapping
from typing import Any


def same_address(first: object, second: object) -> bool:
    """VISA's board number is 0 if it is left out."""
    if not (isinstance(first, str) and isinstance(second, str) and first.strip()):
        return False
    one, other = (re.sub(r"^([a-z]+)0::", r"\1::", each.strip().lower()) for each in (first, second))
    return one == other


def sharing_faults(supplies: Mapping[str, Any]) -> dict[str, str]:
    """Why, by name, for the settings of a gate and a drain that share an address. One of them may be lacking."""
    if len(supplies) > len({getattr(keys, "channel", 1) for keys in supplies.values()}):
        return dict.fromkeys(
            supplies, "gate and drain are the same output of one supply; set their channel keys"
        )
    described = {name: keys for name, keys in supplies.items() if keys.driver == "scpi"}
    faults = {}
    for name, keys in described.items():
        others = [each for other, each in described.items() if other != name]
        if key := keys.ambiguous_key(others):
            why = (
                f"gate and drain share an address, and {name}.{key} could act on either. "
                "Each command has to name its output, as with {channel}"
            )
            return dict.fromkeys(supplies, why)
        if text := keys.switching_in_setup(others):
            faults[name] = f"{name}.setup must not switch an output or set a voltage, as {text!r} does"
    return faults
