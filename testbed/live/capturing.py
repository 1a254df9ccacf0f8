"""Take one capture at one level, with the receiver ranged clear of both clipping and noise."""

from datetime import UTC, datetime
from typing import Any

import numpy as np

from testbed.config.plan import Capturing
from testbed.live.control import Controller
from waveforms.metrics import db

_TRIES = 4
_SLACK_DB = 8.0  # how far under its headroom a peak may lie before a finer range is worth another capture
_NOISE_SAMPLES = 20_000


def take(
    control: Controller, input_dbm: float, duration_s: float, capturing: Capturing, *, amplified: bool = True
) -> dict[str, Any]:
    """The capture of the loaded waveform and the meters' readings, with what the analysis needs to scale them."""
    chain, ratings, drive = control.chain, control.rig.bench.amplifier, control.drive(input_dbm)
    peak_dbm = input_dbm + drive.crest_db
    if amplified:
        peak_dbm = min(peak_dbm + ratings.gain_db, ratings.saturation_dbm)
    wanted_dbm = peak_dbm + float(chain.response(drive.frequency_hz, 0.0)[1][0]) + capturing.headroom_db
    record: dict[str, Any] = {}
    tried: list[float] = []
    for _ in range(_TRIES):
        full_scale_dbm = control.set_range(wanted_dbm, drive)
        if tried and (full_scale_dbm == tried[-1] or (full_scale_dbm in tried and not record["overrange"])):
            control.set_range(tried[-1] - 1e-6, drive)  # no better range exists
            break
        tried.append(full_scale_dbm)
        with control.transmitting(input_dbm) as actual_dbm:
            control.wait(capturing.settle_s)
            capture = control.capture(duration_s)
            record = {"input_dbm": actual_dbm, "time": datetime.now(UTC).isoformat(), **control.read_bias()}
            if control.meter and chain.meter_path and amplified:
                reading_dbm = max(control.meter.read_dbm(drive.frequency_hz), -200.0)
                record["meter_dbm"] = reading_dbm - float(chain.meter_path.gain_db(drive.frequency_hz))
        offsets_hz, response_db = chain.response(drive.frequency_hz, capture.sample_rate_hz)
        record |= {
            "capture": capture.samples.astype(np.complex64, copy=False),
            "sample_rate_hz": capture.sample_rate_hz,
            "usable_bandwidth_hz": capture.usable_bandwidth_hz,
            "overrange": capture.overrange,
            "rf_record_v": capture.rf_record_v,
            "rf_sample_rate_hz": capture.rf_sample_rate_hz,
            "averages": capturing.averages,
            "attenuation_db": control.attenuation_db,
            "full_scale_dbm": full_scale_dbm - control.attenuation_db,
            "response_hz": offsets_hz,
            "response_db": response_db - control.attenuation_db,
            "read_back": control.read_back(),
        }
        seen_dbm = db(float(np.abs(capture.samples).max()) ** 2) + control.attenuation_db
        if capture.overrange:
            wanted_dbm = full_scale_dbm + 10
        elif seen_dbm + capturing.headroom_db + _SLACK_DB < full_scale_dbm:
            wanted_dbm = seen_dbm + capturing.headroom_db
        else:
            break
    noise_s = min(duration_s, _NOISE_SAMPLES / record["sample_rate_hz"])
    record["noise"] = control.receiver.capture(noise_s).samples.astype(np.complex64, copy=False)
    calibration = chain.calibration
    record["calibrated"] = bool(calibration and calibration.has_sensor)
    if calibration:
        for name in ("receiver_image", "floor_evm_db", "floor_aclr_db"):
            record[name] = calibration.at(getattr(calibration, name), drive.frequency_hz).item()
    return record
