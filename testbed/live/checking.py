"""``testbed check``: all that a run does before RF, and what the run would cost."""

from dataclasses import dataclass, replace

from testbed.config.setup import Setup
from testbed.live.budget import Estimate, estimate
from testbed.live.claim import claim_bench
from testbed.live.control import take_bench
from testbed.live.interrupts import Interrupts
from testbed.live.preflight import Preflight
from testbed.live.safety import Drive, Station


@dataclass(frozen=True)
class Checked:
    mode: str
    identities: dict[str, str]
    stations: list[Station]  # at the plan's highest peak; without a plan, at the amplifier's limit
    calibration: str | None  # its date
    estimate: Estimate | None = None  # of the plan's time and disk


def check_bench(setup: Setup, *, mock: bool = False) -> Checked:
    """Identify each instrument and check the plan, if there is one. RF is switched off; the bias is left alone."""
    flight = Preflight(setup, mock)
    chain, calibration = flight.chain, flight.chain.calibration
    if not setup.plan:
        paths = [path for path in (chain.input_path, chain.output_path, chain.meter_path) if path]
        known_hz = [response.frequencies_hz for path in paths for response in path.responses]
        known_hz += [calibration.frequencies_hz] if calibration else []
        # With no carrier to go by, take the lowest that all are known at, where losses are least.
        drive = Drive(max((float(hz[0]) for hz in known_hz), default=1e9), 0.0, 0.0, 0.0, "full drive")
        flight.drives = [replace(drive, input_dbm=chain.highest_input_dbm(drive))]
    flight.require_safe()
    with (
        Interrupts() as interrupts,
        claim_bench(setup, mock, interrupts, "check") as claim,
        take_bench(claim, chain, powered=False) as control,
    ):
        flight.ask_instruments(control)
        stations = [station for station, _ in flight.worst_chain.worst_stations(flight.highest_drives)]
        date = calibration.date if calibration else None
        return Checked(
            flight.mode, control.identities(), stations, date, estimate(flight) if setup.plan else None
        )
