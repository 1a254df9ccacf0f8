"""Samples on disk: the HDF5 log, and other people's formats."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from captures.formats import FORMATS, read_samples, scaled_to_fit, write_samples
    from captures.recording import Recording

__all__ = ["FORMATS", "Recording", "read_samples", "scaled_to_fit", "write_samples"]


def __getattr__(name: str) -> Any:
    """The formats are imported on first use, since reading a log needs none of them."""
    if name not in __all__:
        raise AttributeError(f"module 'captures' has no attribute {name!r}")
    return getattr(import_module("captures.recording" if name == "Recording" else "captures.formats"), name)


def __dir__() -> list[str]:
    return [*globals(), *__all__]
