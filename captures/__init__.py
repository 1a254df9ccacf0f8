"""Samples on disk: the HDF5 log, and other people's formats."""

from captures.formats import FORMATS, read_samples, scaled_to_fit, write_samples
from captures.recording import Recording

__all__ = ["FORMATS", "Recording", "read_samples", "scaled_to_fit", "write_samples"]
