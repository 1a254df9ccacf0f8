"""What a run says of itself while it goes: a small file beside its points, for a viewer to read."""

from pathlib import Path

from pydantic import BaseModel, FiniteFloat

from captures.log import parts_folder


class Margin(BaseModel, frozen=True):
    """The latest burst's peak at one place, against its limit. After the amplifier it is the saturated peak."""

    name: str
    key: str
    peak_dbm: float
    limit_dbm: float


class Status(BaseModel, frozen=True):
    """It is news, not a record: it is not synced, and it goes when the run's points are merged."""

    run_id: str
    time_s: FiniteFloat  # since 1970: when the run last showed life
    host: str
    process: int
    process_began_s: float
    bench_path: str  # with the next two, what `testbed off` needs
    overrides: list[str]
    mock: bool
    doing: str = ""
    rf_on: bool = False  # from before it is switched on until it is confirmed off, as is the bias
    bias_on: bool | None = None  # None where the bias is the user's to switch
    input_dbm: float | None = None  # of the latest burst
    drain_v: float | None = None
    drain_a: float | None = None
    drain_limit_a: float | None = None
    margins: list[Margin] = []
    done: int = 0
    total: int = 0  # an estimate, where the run chooses its own levels
    left_s: float | None = None


def status_path(log: Path) -> Path:
    return parts_folder(log) / "status.json"


def read_status(log: Path) -> Status | None:
    """None unless a run is going, or was killed."""
    try:
        return Status.model_validate_json(status_path(log).read_bytes())
    except (OSError, ValueError):
        return None
