"""The bench file's ``[simulation]`` table: the hidden truth that only the simulator and emulators read."""

from dataclasses import replace
from typing import Literal

from pydantic import Field

from calibration.amplifiers import Amplifier, Rapp
from calibration.models import BUILT_IN, load_model
from drivers.settings import Settings


class AmplifierTruth(Settings):
    model: str = "rapp"
    gain_db: float | None = Field(default=None, ge=-100, le=200)
    saturation_dbm: float | None = Field(default=None, ge=-100, le=200)
    smoothness: float = Field(default=2.0, gt=0, le=20)
    am_pm_deg: float = 0.0
    threshold_v: float = -3.0
    transconductance_a_per_v: float = Field(default=0.5, gt=0)
    peak_efficiency: float = Field(default=0.65, gt=0, le=1)

    def build(self) -> Amplifier:
        """A built-in model is 30 dB and 40 dBm unless told otherwise; a file keeps its own scale."""
        model = load_model(self.model)
        if self.model not in BUILT_IN:
            return model.rated(self.gain_db, self.saturation_dbm)
        if isinstance(model, Rapp):
            model = replace(model, smoothness=self.smoothness, am_pm_deg=self.am_pm_deg)
        return model.rated(
            30.0 if self.gain_db is None else self.gain_db,
            40.0 if self.saturation_dbm is None else self.saturation_dbm,
        )


class Imbalance(Settings):
    gain_db: float = Field(default=0.004, ge=-6, le=6)
    phase_deg: float = Field(default=0.02, ge=-45, le=45)


class Simulation(Settings):
    seed: int = Field(default=1, ge=0)
    amplifier: AmplifierTruth = AmplifierTruth()
    channel: Literal["none", "rayleigh", "doubly-dispersive"] = "none"
    tap_interval_s: float = Field(default=2e-6, gt=0)
    instruments: Literal["new", "old"] | None = None  # which of each family the emulators act; None is "new"

    dac_bits: int = Field(default=16, ge=2, le=24)
    lo_leakage_dbc: float = Field(default=-60.0, le=0)
    lo_leakage_dbfs: float | None = Field(default=None, le=0)  # a mocked USRP's, whatever the level
    source_imbalance: Imbalance = Imbalance()

    delay_s: float = 1.3e-6
    random_start: bool = True
    frequency_offset_hz: float = 850.0
    clock_offset_ppm: float = Field(default=0.4, ge=-1000, le=1000)
    phase_noise_dbc_per_hz: float = Field(default=-122.0, le=-40)  # at 10 kHz, falling 20 dB a decade

    noise_dbm_per_hz: float = -165.0
    noise_dbfs_per_hz: float = -145.0
    adc_bits: int = Field(default=14, ge=2, le=24)
    dc_dbfs: float = Field(default=-65.0, le=0)
    receiver_imbalance: Imbalance = Imbalance()

    # What the declared bench does not know, and calibration has to find.
    source_error_db: float = 0.0
    receiver_error_db: float = 0.0
    ripple_db: float = Field(default=0.0, ge=0)
    ripple_period_hz: float = Field(default=7e6, gt=0)
    input_touchstone: list[str] = []
    output_touchstone: list[str] = []
