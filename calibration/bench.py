"""What ``testbed calibrate`` found: how the real bench differs from the declared one, at each carrier."""

from dataclasses import dataclass, fields
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from calibration.storage import load_record, save_record
from waveforms.arrays import Complex, Real

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Calibration:
    """Arrays run over ``frequencies_hz``, and are interpolated between them."""

    date: str  # ISO 8601
    mode: str  # hardware, mocked or simulated
    instruments: str  # JSON: each instrument's identity
    declared: str  # JSON: the bench settings that the offsets are relative to
    has_sensor: bool  # without one, gain is right but power is not
    sample_rate_hz: float
    frequencies_hz: Real
    source_offset_db: Real  # true power at the amplifier's input, over the declared
    offsets_hz: Real  # from the carrier
    receiver_response_db: Real  # [frequencies, offsets]: what the receiver shows, over the declared
    receiver_image: Complex  # μ in x + μ·conj(x)
    image_dbc: Real
    dc_dbc: Real
    noise_dbm_per_hz: Real  # at the receiver's connector
    floor_evm_db: Real  # of the through path, less the receiver's noise
    floor_aclr_db: Real

    def require_range(self, frequency_hz: float, sample_rate_hz: float) -> None:
        low, high = self.frequencies_hz[[0, -1]]
        if not low * (1 - 1e-9) <= frequency_hz <= high * (1 + 1e-9):
            covered = f"{low / 1e6:g} to {high / 1e6:g} MHz" if high > low else f"only {low / 1e6:g} MHz"
            problem = f"covers {covered}, not {frequency_hz / 1e6:g} MHz"
        elif sample_rate_hz > self.sample_rate_hz * (1 + 1e-9):
            problem = f"covers up to {self.sample_rate_hz / 1e6:g} MS/s, not {sample_rate_hz / 1e6:g} MS/s"
        else:
            return
        raise ValueError(f"the calibration {problem}; run `testbed calibrate --force` with this plan")

    def at(self, values: Any, frequency_hz: float) -> Any:
        """One of this calibration's arrays at a carrier."""
        position = float(np.interp(frequency_hz, self.frequencies_hz, np.arange(len(self.frequencies_hz))))
        below = int(position)
        above = min(below + 1, len(values) - 1)
        return values[below] + (position - below) * (values[above] - values[below])

    def age_days(self, now: datetime) -> float:
        return (now - datetime.fromisoformat(self.date)).total_seconds() / 86400

    def record(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def save_calibration(path: str | Path, calibration: Calibration) -> None:
    save_record(Path(path), "calibration", FORMAT_VERSION, calibration.record())


def load_calibration(path: str | Path) -> Calibration:
    record = load_record(Path(path), "calibration", FORMAT_VERSION)
    try:
        # The safety check leans on these numbers, and a NaN passes every comparison with a limit.
        if not all(np.isfinite(v).all() for v in record.values() if not isinstance(v, str)):
            raise TypeError("it holds values that are not finite")
        return Calibration(**record)
    except TypeError as error:
        raise ValueError(f"{path} is a damaged calibration; calibrate again ({error})") from error
