"""Read a capture and its reference, from wherever the user keeps them."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from captures.log import is_log
from captures.recording import Recording
from testbed.offline.files import FileOptions, read_capture
from testbed.offline.run import Run
from waveforms.metrics import looks_clipped
from waveforms.receiver.acquisition import ReceiveError

_log = logging.getLogger("testbed")


def _iq(path: str | Path, recording: Recording) -> Recording:
    if not np.iscomplexobj(recording.samples):
        raise ValueError(f"{path} is a real record, not I,Q; give --carrier to down-convert it")
    return recording


def read_pair(
    capture: str | Path, reference: str | Path | None, options: FileOptions
) -> tuple[Recording, Recording | None]:
    seen = _iq(capture, read_capture(capture, options))
    overranged = ReceiveError(
        f"{capture}: the ADC was overranged (samples pile up on its rails); lower its gain"
    )
    if seen.overrange:
        raise overranged
    if reference is None:
        if looks_clipped(seen.samples):  # which a made-up signal can do too
            _log.warning(
                "%s: samples pile up on one level; if an ADC was overranged, trust no figure", capture
            )
        return seen, None
    if is_log(Path(reference)) and options.point is not None:
        return seen, Run(reference).played(options.point)
    try:
        sent = read_capture(reference)
    except ValueError:
        if options.format is None:
            raise
        sent = read_capture(reference, FileOptions(format=options.format))
    if not np.iscomplexobj(sent.samples) and options.carrier_hz:
        sent = read_capture(reference, options)
    if looks_clipped(seen.samples) and not looks_clipped(sent.samples):
        raise overranged
    if seen.sample_rate_hz is None and sent.sample_rate_hz:
        _log.warning("%s states no rate; trying the reference's, %g S/s", capture, sent.sample_rate_hz)
        seen = replace(seen, sample_rate_hz=sent.sample_rate_hz)
    return seen, replace(_iq(reference, sent), sample_rate_hz=sent.sample_rate_hz or seen.sample_rate_hz)
