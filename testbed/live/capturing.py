"""Take one capture at one level, with the receiver ranged clear of both clipping and noise."""

from collections.abc import Callable
from dataclasses import replace
from datetime import UTC, datetime
from time import monotonic

import numpy as np

from testbed.config.plan import Capturing
from testbed.live.control import Controller
from testbed.records import Burst
from waveforms.metrics import db

_TRIES = 4
_SLACK_DB = 8.0  # how far under its headroom a peak may lie before a finer range is worth another capture
_NOISE_SAMPLES = 20_000

# Hears of each burst before the next, and whether a finer range may follow. Returns True if it has seen enough.
Judge = Callable[[Burst, bool], bool]


def _burst(
    control: Controller,
    input_dbm: float,
    duration_s: float,
    capturing: Capturing,
    full_scale_dbm: float,
    sensed: bool,
) -> Burst:
    chain, frequency_hz, meter_dbm = control.chain, control.drive(input_dbm).frequency_hz, None
    with control.transmitting(input_dbm) as actual_dbm:
        control.wait(capturing.settle_s)
        began_s = monotonic()
        capture = control.capture(duration_s)
        if (
            control.biasing and sensed and capturing.settle_s
        ):  # or the ammeter may still show the idle current
            taken_s = monotonic() - began_s if control.rig.mode == "hardware" else 0.0
            control.wait(max(control.biasing.hold_s - capturing.settle_s - taken_s, 0.0))
        time, bias = datetime.now(UTC).isoformat(), control.read_bias()
        if control.meter and chain.meter_path and sensed:
            reading_dbm = max(control.meter.read_dbm(frequency_hz), -200.0)
            meter_dbm = reading_dbm - float(chain.meter_path.gain_db(frequency_hz))
    offsets_hz, response_db = chain.response(frequency_hz, capture.sample_rate_hz)
    burst = Burst(
        time=time,
        input_dbm=actual_dbm,
        capture=capture.samples.astype(np.complex64, copy=False),
        sample_rate_hz=capture.sample_rate_hz,
        usable_bandwidth_hz=capture.usable_bandwidth_hz,
        overrange=capture.overrange,
        averages=capturing.averages,
        attenuation_db=control.attenuation_db,
        full_scale_dbm=full_scale_dbm - control.attenuation_db,
        response_hz=offsets_hz,
        response_db=response_db - control.attenuation_db,
        read_back=control.read_back(),
        rf_record_v=capture.rf_record_v,
        rf_sample_rate_hz=capture.rf_sample_rate_hz,
        meter_dbm=meter_dbm,
        drain_v=bias.drain_v,
        drain_a=bias.drain_a,
        gate_v=bias.gate_v,
    )
    if not (known := chain.calibration):
        return burst
    return replace(
        burst,
        calibrated=known.has_sensor,
        receiver_image=complex(known.at(known.receiver_image, frequency_hz)),
        floor_evm_db=float(known.at(known.floor_evm_db, frequency_hz)),
        floor_aclr_db=float(known.at(known.floor_aclr_db, frequency_hz)),
    )


def ranged_burst(
    control: Controller,
    input_dbm: float,
    duration_s: float,
    capturing: Capturing,
    judge: Judge | None,
    spare_db: float = 0.0,
) -> Burst:
    """Of the loaded waveform. Without a ``judge`` the amplifier is taken to be out of the circuit.

    ``spare_db`` is more headroom for the first try, when the level is in doubt.
    """
    ratings, drive = control.chain.bench.amplifier, control.drive(input_dbm)
    peak_dbm = input_dbm + drive.crest_db
    if judge:
        peak_dbm = min(peak_dbm + ratings.gain_db, ratings.saturation_dbm)
    wanted_dbm = (
        peak_dbm + control.chain.output_gain_db(drive.frequency_hz) + capturing.headroom_db + spare_db
    )
    tried = [full_scale_dbm := control.set_range(wanted_dbm, drive)]
    while True:
        burst = _burst(control, input_dbm, duration_s, capturing, full_scale_dbm, sensed=judge is not None)
        seen_dbm = db(float(np.abs(burst.capture).max()) ** 2) + control.attenuation_db
        coarse = seen_dbm + capturing.headroom_db + _SLACK_DB < full_scale_dbm
        enough = judge(burst, coarse and len(tried) < _TRIES) if judge else False
        if len(tried) == _TRIES or not (burst.overrange or (coarse and not enough)):
            return burst
        wanted_dbm = full_scale_dbm + 10 if burst.overrange else seen_dbm + capturing.headroom_db
        full_scale_dbm = control.set_range(wanted_dbm, drive)
        if full_scale_dbm == tried[-1] or (full_scale_dbm in tried and not burst.overrange):
            control.set_range(tried[-1] - 1e-6, drive)  # no better range exists
            return burst
        tried.append(full_scale_dbm)


def noise_s(burst: Burst, duration_s: float) -> float:
    return min(duration_s, _NOISE_SAMPLES / burst.sample_rate_hz)


def with_noise(control: Controller, burst: Burst, duration_s: float) -> Burst:
    """Add a short capture with RF off, on the same range."""
    noise = control.receiver.capture(noise_s(burst, duration_s))
    return replace(burst, noise=noise.samples.astype(np.complex64, copy=False))
