"""The bench file: which instruments fill the roles, what lies between them, and what must not be exceeded."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import (
    Field,
    ValidationError,
    ValidatorFunctionWrapHandler,
    create_model,
    field_validator,
    model_validator,
)

from calibration.paths import RfPath, parse_touchstone
from captures.text import read_text
from drivers import catalogue
from drivers.settings import (
    AttenuatorSettings,
    InstrumentSettings,
    PowerMeterSettings,
    ReceiverSettings,
    SourceSettings,
    SupplySettings,
)
from drivers.simulation.truth import Simulation
from testbed.config import plugins
from testbed.config.reading import Table, Tree, resolve, validate
from testbed.config.supplies import same_address, sharing_faults
from testbed.config.user_drivers import UserDriver

# In the order of opening: what can do harm comes first, so that it can be shut down if a later one fails.
ROLES = {
    "source": "source",
    "gate": "supply",
    "drain": "supply",
    "attenuator": "attenuator",
    "receiver": "receiver",
    "power_meter": "power_meter",
}


RETRY_S = 300.0
DischargeTime = Annotated[float, Field(ge=0, le=60)]
SettleTime = Annotated[float, Field(ge=0, le=10)]


class Ratings(Table):
    name: str = ""
    gain_db: float = Field(ge=-50, le=150)
    max_input_dbm: float = Field(ge=-100, le=100)
    saturation_dbm: float = Field(ge=-100, le=100)
    gain_tolerance_db: float | None = Field(
        default=None, gt=0, le=20
    )  # the default depends on the calibration
    min_gain_db: float | None = Field(default=None, ge=-100, le=150)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.min_gain_db is not None and self.min_gain_db > self.gain_db:
            raise ValueError("min_gain_db is over gain_db")
        return self


class DriverAmplifier(Table):
    gain_db: float = Field(ge=0, le=100)
    max_input_dbm: float | None = None


class Through(Table):
    """A way through a Touchstone file, from one port to another."""

    file: str
    ports: list[int] = Field(min_length=2, max_length=2)


class PathTable(Table):
    loss_db: float = Field(default=0.0, ge=0, le=200)
    touchstone: list[str | Through] = []

    @field_validator("touchstone", mode="wrap")
    @classmethod
    def _one_message(cls, value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        """In place of one for each form that an entry may take."""
        try:
            return handler(value)
        except ValidationError:
            raise ValueError(
                'must be a list of files, such as ["cable.s2p", { file = "coupler.s3p", ports = [1, 3] }]'
            ) from None

    def load(self, folder: Path) -> RfPath:
        responses = []
        for entry in self.touchstone:
            name, ports = (entry, None) if isinstance(entry, str) else (entry.file, entry.ports)
            responses.append(parse_touchstone(read_text(resolve(name, folder)), name, ports))
        return RfPath(self.loss_db, tuple(responses))


class Paths(Table):
    input: PathTable = PathTable()
    output: PathTable
    meter: PathTable | None = None


class Bias(Table):
    drain_v: float = Field(gt=1)
    max_drain_v: float = Field(gt=0)
    drain_limit_a: float = Field(gt=0)
    drain_step_v: float = Field(default=4.0, ge=0.1)
    pinch_off_v: float | None = None
    max_gate_v: float | None = None
    quiescent_a: float | None = Field(default=None, gt=0)
    gate_limit_a: float = Field(default=0.01, gt=0)
    gate_step_v: float = Field(default=0.05, ge=0.001, le=0.5)
    settle_s: SettleTime = 0.05
    discharge_s: DischargeTime = 10.0
    idle_drift_a: float | None = Field(default=None, gt=0)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.drain_v > self.max_drain_v:
            raise ValueError(f"drain_v, {self.drain_v:g} V, is over max_drain_v, {self.max_drain_v:g} V")
        if self.quiescent_a is not None and self.quiescent_a >= self.drain_limit_a:
            raise ValueError("quiescent_a must be under drain_limit_a")
        if (
            self.pinch_off_v is not None
            and self.max_gate_v is not None
            and self.pinch_off_v >= self.max_gate_v
        ):
            raise ValueError("pinch_off_v must be under max_gate_v; a depletion-mode gate is negative")
        return self


class CalibrationTable(Table):
    file: str = "calibration.h5"
    max_age_days: float = Field(default=30.0, gt=0)


class Guardian(Table):
    hang_s: float = Field(default=120.0, ge=1)
    retry_s: float | None = Field(default=None, ge=15, le=86_400)  # RETRY_S if it is not given


class Bench(Table):
    amplifier: Ratings
    driver_amplifier: DriverAmplifier | None = None
    paths: Paths
    source: SourceSettings
    receiver: ReceiverSettings
    attenuator: AttenuatorSettings | None = None
    power_meter: PowerMeterSettings | None = None
    gate: SupplySettings | None = None
    drain: SupplySettings | None = None
    bias: Bias | None = None
    calibration: CalibrationTable = CalibrationTable()
    guardian: Guardian = Guardian()
    simulation: Simulation = Simulation()

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.drain is None) != (self.bias is None) or (self.gate and not self.drain):
            raise ValueError("[drain] and [bias] go together, and [gate] needs both")
        if self.bias:
            given = [
                v is not None for v in (self.bias.pinch_off_v, self.bias.max_gate_v, self.bias.quiescent_a)
            ]
            if not all(given) if self.gate else any(given):
                raise ValueError("[gate] and bias.pinch_off_v, bias.max_gate_v, bias.quiescent_a go together")
        if self.gate and self.drain and same_address(self.gate.address, self.drain.address):
            for why in sharing_faults({"gate": self.gate, "drain": self.drain}).values():
                raise ValueError(why)
        if self.paths.meter and not self.power_meter:
            raise ValueError("[paths.meter] needs a [power_meter]")
        return self

    @property
    def instruments(self) -> dict[str, InstrumentSettings]:
        return {name: settings for name in ROLES if (settings := getattr(self, name))}


def driver_class(name: str, driver: str, folder: Path) -> Any:
    """What a ``driver`` key names, beside the bench file in ``folder``. It has ``Settings``; a call opens it."""
    role = ROLES[name]
    try:
        if driver in catalogue.CATALOGUE[role] or not plugins.is_plug_in(driver, plugins.DRIVERS):
            return catalogue.load(catalogue.find(role, driver).driver)
        return UserDriver(plugins.load_class(driver, plugins.DRIVERS, folder), role)
    except ValueError as error:
        raise ValueError(f"{name}.driver: {error}") from None


def settings_model(name: str, table: Tree, folder: Path) -> type[InstrumentSettings]:
    """The keys of the driver that this table names. The name is tidied in place."""
    table["driver"] = plugins.tidy_name(table["driver"])
    model: type[InstrumentSettings] = driver_class(name, table["driver"], folder).Settings
    return model


def parse_bench(tree: Tree, source: object, folder: Path = Path()) -> Bench:
    """Each instrument's table is checked against the keys of the driver that it names."""
    tables: dict[str, Any] = {}
    for name in ROLES:
        if isinstance(table := tree.get(name), dict) and isinstance(table.get("driver"), str):
            try:
                tables[name] = (settings_model(name, table, folder), ...)
            except ValueError as error:
                raise ValueError(f"{source}: {error}") from None
    model: type[Bench] = create_model("Bench", __base__=Bench, **tables)
    return validate(model, tree, source)
