"""Amplifiers and seeded cases for predistortion, shared by its tests and its benchmark."""

import contextlib
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np

import testbed
from calibration import ModelRangeWarning
from drivers.simulation.truth import AmplifierTruth
from drivers.simulation.world import World
from testbed.live.preflight import Preflight
from tests.testbed.helpers import setup_in

WIDE = (
    "waveform.subcarriers=256",
    "waveform.guard=10",
    "waveform.cp=20",
    "waveform.overlap=12",
    "waveform.oversampling=5",
    "waveform.symbol_duration_s=1.302e-6",
)
TWINS = ("sweep.schemes=ofdm", "sweep.input_dbm=0", "sweep.predistortion=[false,true]")
QUIET = ("simulation.noise_dbfs_per_hz=-170", "simulation.noise_dbm_per_hz=-174")
DOUBTS = ("gains under", "worse than the plain point")
DOHERTY = "simulation.amplifier.model=gan-doherty-wideband"


@dataclass(frozen=True)
class WienerHammerstein:
    """A filter, a tanh curve with AM/PM, and a filter: 30 dB and 40 dBm. It shares no code with the product."""

    before: tuple = (1.0, 0.25, -0.1j)
    after: tuple = (1.0, -0.2, 0.1 + 0.05j)
    tap_s: float = 2e-9
    am_pm_rad: float = 0.4
    saturation_amplitude = 100.0

    def _filter(self, taps, samples, rate_hz):
        hz = np.fft.fftfreq(len(samples), 1 / rate_hz)
        response = sum(tap * np.exp(-2j * np.pi * hz * self.tap_s * k) for k, tap in enumerate(taps))
        return np.fft.ifft(np.fft.fft(samples) * response / abs(sum(taps)))

    def __call__(self, samples, rate_hz):
        inner = self._filter(self.before, samples, rate_hz) * 10**1.5 / 100
        size = np.abs(inner)
        turn = np.angle(inner) + self.am_pm_rad * size**2 / (1 + size**2)
        return self._filter(self.after, 100 * np.tanh(size) * np.exp(1j * turn), rate_hz)


@contextlib.contextmanager
def bench_with(amplifier=None):
    """Gives the list of every burst's peak at the amplifier's input, as the simulated world saw it."""
    peaks_dbm, play = [], World.play

    def watched(world, *signal, **more):
        play(world, *signal, **more)
        peaks_dbm.append(world._drive.peak_dbm)

    with contextlib.ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore", ModelRangeWarning)
        stack.enter_context(mock.patch.object(World, "play", watched))
        if amplifier:
            stack.enter_context(mock.patch.object(AmplifierTruth, "build", return_value=amplifier))
        yield peaks_dbm


def measure(folder, *overrides, amplifier=None, name="run.h5", **options):
    with bench_with(amplifier):
        return testbed.run_plan(setup_in(folder, *overrides), folder / name, **options)


def seeded_case(seed):
    """Overrides, and an amplifier if it is none of the product's."""
    rng = np.random.default_rng(seed)
    bandwidth_hz, amplifier = rng.choice([5e5, 2e7, 8e7, 2e8]), None
    model = rng.choice(["rapp", "saleh", "gan-doherty", "gan-doherty-wideband", "wiener", "wiener"])
    if model == "wiener":
        before, after = ((1.0, *(0.12 * rng.standard_normal(4).view(complex))) for _ in range(2))
        model, amplifier = (
            "rapp",
            WienerHammerstein(before, after, 0.4 / bandwidth_hz, rng.uniform(-0.6, 0.6)),
        )
    low_dbm, oversampling = round(rng.uniform(-12, 7), 1), rng.choice([5, 6, 10])
    levels = f"input_dbm=[{low_dbm}, {low_dbm + 2:.1f}]"
    if rng.random() < 0.3:
        levels = f"output_dbm=[{min(low_dbm, 4) + 28:.1f}, {min(low_dbm, 4) + 30:.1f}]"
    noise_dbfs = rng.choice([-90, -70, -50, -42]) - 10 * np.log10(bandwidth_hz)
    overrides = [
        f"simulation.seed={seed}",
        f"payload.seed={seed}",
        f"payload.blocks={rng.choice([10, 25, 50])}",
        f"simulation.amplifier.model={model}",
        f"simulation.amplifier.smoothness={rng.uniform(1, 6):.1f}",
        f"simulation.amplifier.am_pm_deg={rng.uniform(-30, 30):.0f}",
        f"simulation.noise_dbfs_per_hz={noise_dbfs:.0f}",
        f"simulation.ripple_db={rng.choice([0, 0, 1])}",
        f"simulation.ripple_period_hz={0.8 * bandwidth_hz}",
        f"waveform.symbol_duration_s={64 / bandwidth_hz}",
        f"waveform.oversampling={oversampling}",
        f"sweep.schemes={rng.choice(['ofdm', 'ofdm', 'slm', 'clipping'])}",
        f"sweep.{levels}",
        "sweep.predistortion=[false,true]",
        f"predistortion.method={rng.choice(['polynomial', 'polynomial', 'direct'])}",
        f"predistortion.max_expansion_db={rng.choice([0, 1, 3, 3, 6])}",
        "amplifier.gain_db=35",
        "amplifier.saturation_dbm=44",
        "amplifier.max_input_dbm=60",
    ]
    if rng.random() < 0.35:
        overrides.append(f"receiver.sample_rate_hz={rng.choice([1.6, 2.5, 4.8]) * bandwidth_hz}")
    if rng.random() < 0.3:
        overrides.append(f"simulation.phase_noise_dbc_per_hz={rng.choice([-95, -85])}")
    return overrides, amplifier


@dataclass(frozen=True)
class Outcome:
    twins: list  # of plain and predistorted points
    over_limit_db: float  # of the highest peak

    @property
    def silently_worse(self):
        def worse(plain, point):
            sides = [
                (getattr(point, side), getattr(plain, side)) for side in ("aclr_lower_db", "aclr_upper_db")
            ]
            return point.evm_db > plain.evm_db or any(
                ours < theirs for ours, theirs in sides if ours and theirs
            )

        def warned(point):
            return any(words in note for note in point.warnings for words in ("plain signal", *DOUBTS))

        return [point for plain, point in self.twins if worse(plain, point) and not warned(point)]


def run_case(folder, seed):
    """With the amplifier's input limit just over the highest peak that the plan is checked for."""
    overrides, amplifier = seeded_case(seed)
    setup = setup_in(folder, *overrides)
    (drive,) = Preflight(setup, mock=False).drives
    limit_dbm = drive.input_dbm + drive.crest_db + (0.05 if setup.plan.sweep.input_dbm else 6.0)
    with bench_with(amplifier) as peaks_dbm:
        setup = setup_in(folder, *overrides, f"amplifier.max_input_dbm={limit_dbm}")
        points = testbed.run_plan(setup, folder / "run.h5", force=True).analyze()
    return Outcome(list(zip(points[::2], points[1::2], strict=True)), max(peaks_dbm) - limit_dbm)
