"""Fits to the two real amplifiers, what predistortion gains on wideband ones, and a seeded range of hard cases."""

import logging
import tempfile
import time
from collections import Counter
from pathlib import Path

import testbed
from calibration import save_model
from drivers import InstrumentError
from tests.conftest import DATA
from tests.testbed.linearised import DOHERTY, DOUBTS, QUIET, TWINS, WIDE, WienerHammerstein, measure, run_case

RATES_HZ = {"APA_200MHz": 983.04e6, "DPA_200MHz": 800e6}
CASES = 10


def fits(folder: Path) -> None:
    for name, rate_hz in RATES_HZ.items():
        output, drive = (DATA / "opendpd" / name / f"train_{kind}.csv" for kind in ("output", "input"))
        for unconstrained in (True, False):
            start_s = time.process_time()
            fit = testbed.fit_file(output, drive, testbed.FileOptions(rate_hz), unconstrained=unconstrained)
            print(
                f"{name}, {'unconstrained' if unconstrained else 'default'}: NMSE {fit.nmse_db:.2f} dB, adjacent "
                f"{fit.adjacent_error_db:.1f} dB, stray {fit.gain_stray_db:.1f} dB, "
                f"{time.process_time() - start_s:.1f} s"
            )
        save_model(folder / f"{name}.h5", fit.model)


def gains(folder: Path) -> None:
    benches: dict[str, tuple[tuple[str, ...], WienerHammerstein | None]] = {
        "gan-doherty-wideband": ((DOHERTY, *QUIET), None),
        "the same, with the sim rig's own noise": ((DOHERTY,), None),
        "Wiener-Hammerstein": (QUIET, WienerHammerstein()),
    }
    if (folder / "DPA_200MHz.h5").exists():
        benches["DPA_200MHz"] = (("simulation.amplifier.model=DPA_200MHz.h5", *QUIET), None)
    for name, (overrides, amplifier) in benches.items():
        for method, axis in (("polynomial", "[false,true]"), ("direct", "true")):
            plan = (*WIDE, *TWINS, f"predistortion.method={method}", f"sweep.predistortion={axis}")
            for point in measure(folder, *plan, *overrides, amplifier=amplifier, force=True).analyze():
                figures = f"ACLR {point.aclr_db:.1f} dB, EVM {point.evm_db:.1f} dB"
                print(f"{name}, {point.predistortion or 'plain'}: {figures}", flush=True)


def seeded_range(folder: Path, cases: int = CASES) -> None:
    counts, over_db = Counter[str](), -100.0
    for seed in range(cases):
        try:
            outcome = run_case(folder, seed)
        except InstrumentError as error:
            print(f"case {seed} was stopped: {error}")
            continue
        over_db = max(over_db, outcome.over_limit_db)
        counts["worse than the plain twin without a warning"] += len(outcome.silently_worse)
        for _, point in outcome.twins:
            slight = any(words in note for note in point.warnings for words in DOUBTS)
            kind = "plain, with a warning" if point.predistortion == "none" else "kept"
            counts["kept, with a warning" if slight else kind] += 1
    print(f"{cases} cases; points: {dict(counts)}; the highest peak was {-over_db:.2f} dB under its limit")


def main() -> None:
    logging.getLogger("testbed").setLevel(logging.ERROR)
    with tempfile.TemporaryDirectory() as name:
        if DATA.is_dir():
            fits(Path(name))
        gains(Path(name))
        seeded_range(Path(name))
