"""A user's IQ file as a waveform: read, looked over, and brought to a rate that the bench can play and capture."""

import hashlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from drivers.roles import UnsupportedError
from testbed.config.masks import mask_of
from testbed.config.plan import Plan
from testbed.config.reading import resolve
from testbed.offline.files import FileOptions, read_capture
from testbed.playing import PlayedFile
from waveforms.crest import before_cfr, reduce_loop
from waveforms.frame import MAX_FRAME_SAMPLES
from waveforms.loops import Loop, has_seam
from waveforms.resample import USABLE_FRACTION

_ROOM = 1.02  # for a carrier offset, and a receiver whose rate is a little off
# What generators and radios commonly take: round rates, the cellular ones, and even parts of the usual clocks.
_COMMON_RATES_HZ = sorted(
    {step * 10.0**power for power in range(3, 10) for step in (1, 1.25, 2, 2.5, 4, 5, 8)}
    | {1.92e6 * 2**power for power in range(10)}
    | {clock_hz / parts for clock_hz in (61.44e6, 184.32e6, 200e6, 250e6) for parts in (2, 4, 6, 8, 12, 16)}
)


def read_waveform(plan: Plan, name: str, folder: Path, warn: Callable[[str], None]) -> PlayedFile:
    """At the file's own rate."""
    table = plan.file_table(name)
    path = resolve(table.path, folder)
    channel = None if table.channel is None else str(table.channel)
    try:
        recording = read_capture(
            path, FileOptions(table.rate_hz, table.format, table.carrier_hz, channel, table.point)
        )
    except (ValueError, OSError) as error:
        why = f"{path}: {error.strerror}" if isinstance(error, OSError) and error.strerror else str(error)
        for flag, key in (
            ("rate", "rate_hz"),
            ("carrier", "carrier_hz"),
            *((k, k) for k in ("format", "channel", "point")),
        ):
            why = why.replace(f"--{flag}", f"schemes.{name}.{key}")
        raise ValueError(f"schemes.{name}: {why}") from None
    samples, rate_hz, where = recording.samples, recording.sample_rate_hz, f"schemes.{name}: {path}"
    if not np.iscomplexobj(samples):
        raise ValueError(f"{where} is a real record, not I,Q; give carrier_hz to down-convert it")
    if rate_hz is None:
        raise ValueError(f"{where} does not state its sample rate; give rate_hz")
    if not (np.isfinite(samples).all() and samples.any()):
        raise ValueError(f"{where} is all zeros, or holds NaN or infinite samples")
    if table.bandwidth_hz > rate_hz:
        raise ValueError(f"{where}: bandwidth_hz is over its sample rate of {rate_hz / 1e6:g} MS/s")
    if rate_hz > 10_000 * table.bandwidth_hz:
        raise ValueError(
            f"{where}: bandwidth_hz = {table.bandwidth_hz:g} is a tiny part of its rate; is it in Hz?"
        )
    loop = Loop.of(samples, rate_hz, table.bandwidth_hz)
    share, width_hz = loop.share_within(table.bandwidth_hz), loop.width_hz(0.99)
    outside = (
        f"only {100 * share:.0f} % of its power lies within bandwidth_hz = {table.bandwidth_hz / 1e6:g} MHz about the "
        f"carrier, and 99 % within {width_hz / 1e6:.4g} MHz; check bandwidth_hz and the rate"
    )
    if share < 0.8:
        raise ValueError(f"{where}: {outside}")
    if loop.is_sweep:
        raise ValueError(
            f"{where} is a frequency sweep, whose delay cannot be told from a carrier offset; its EVM would be wrong"
        )
    if share < 0.97:
        warn(f"the waveform {name}: {outside}")
    if has_seam(samples):
        warn(
            f"the waveform {name} has a seam: its end does not lead into its start, so its loop spreads some power "
            "into the adjacent channels"
        )
    digest = hashlib.sha256(np.ascontiguousarray(samples).tobytes()).hexdigest()
    return PlayedFile(reduce_loop(loop, table.cfr_db), plan.waveform.numerology, digest)


def _rates_hz(loop: Loop, for_aclr_hz: float, for_mask_hz: float) -> list[float]:
    """From the best to the worst: with room for the mask, for the adjacent channels, and at least for the signal."""
    least_hz = _ROOM * max(loop.bandwidth_hz, loop.width_hz(0.99)) / USABLE_FRACTION
    own_hz = loop.sample_rate_hz
    multiples_hz = [own_hz * factor for factor in (1, 2, 3, 4, 6, 8, 1 / 2, 1 / 4)]
    for_aclr_hz = max(for_aclr_hz, least_hz)
    wide = [
        hz
        for needed_hz in (max(for_mask_hz, for_aclr_hz), for_aclr_hz)
        for hz in (*multiples_hz, *_COMMON_RATES_HZ)
        if hz == own_hz >= needed_hz or needed_hz <= hz <= 3 * needed_hz
    ]
    narrow = sorted(
        (hz for hz in (*multiples_hz, *_COMMON_RATES_HZ) if least_hz <= hz < for_aclr_hz), reverse=True
    )
    return [hz for hz in dict.fromkeys([*wide, *narrow, least_hz]) if loop.count_at(hz) <= MAX_FRAME_SAMPLES]


def fit_to_bench(
    file: PlayedFile,
    name: str,
    plan: Plan,
    serve: Callable[[float, int, float], None],
    warn: Callable[[str], None],
) -> PlayedFile:
    """``serve(rate_hz, samples, capture_s)`` raises ValueError for what the bench cannot do."""
    loop, analysis = before_cfr(file.loop), plan.analysis
    for_aclr_hz = _ROOM * (2 * analysis.spacing + 1) * loop.bandwidth_hz / USABLE_FRACTION
    refusals: list[tuple[float, ValueError]] = []
    mask = mask_of(plan.limits.mask)
    for_mask_hz = _ROOM * 2 * mask.reach_hz / USABLE_FRACTION if mask else 0.0
    for rate_hz in _rates_hz(loop, for_aclr_hz, for_mask_hz):
        try:
            serve(rate_hz, loop.count_at(rate_hz), file.capture_s(plan.capture.averages))
        except ValueError as refusal:
            refusals.append((rate_hz, refusal))
            continue
        if rate_hz < for_aclr_hz and plan.limits.aclr_db is not None:
            why = f" ({refusals[0][1]})" if refusals else ""
            warn(
                f"the waveform {name} is played at {rate_hz / 1e6:g} MS/s, without ACLR, so that limit will not be "
                f"judged. It needs {for_aclr_hz / 1e6:.4g} MS/s, which the bench cannot serve{why}; "
                "limits.aclr_db = false drops the limit"
            )
        if rate_hz == loop.sample_rate_hz:
            return file
        return replace(file, loop=reduce_loop(loop.at_rate(rate_hz), plan.file_table(name).cfr_db))
    if not refusals:
        raise ValueError(
            f"schemes.{name}: it would be over {MAX_FRAME_SAMPLES:,} samples; use a shorter file"
        )
    rate_hz, lowest = min(refusals, key=lambda pair: pair[0])
    raise UnsupportedError(
        f"schemes.{name}: this waveform is {loop.bandwidth_hz / 1e6:g} MHz wide, and cannot be played and captured "
        f"even at the lowest rate that holds it, {rate_hz / 1e6:.4g} MS/s: {lowest}"
    )
