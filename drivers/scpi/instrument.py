"""What every SCPI driver starts from."""

from collections.abc import Callable
from typing import ClassVar

from drivers.context import Context
from drivers.roles import ReadBack, UnsupportedError
from drivers.scpi.session import Dialect, ScpiSettings, Session
from drivers.scpi.survey import SurveySession


class ScpiInstrument:
    """Opens the session, and gives ``identity``, ``read_back`` and ``close``. A subclass adds its role's methods."""

    DIALECT: ClassVar[Dialect]

    def __init__(self, settings: ScpiSettings, context: Context, name: str) -> None:
        self._name = name
        self._state: ReadBack = {}
        self._limits: dict[str, float] = {}
        self._scpi: Session
        if context.survey:
            self._scpi = SurveySession(settings, context, name, self._dialect(), context.survey)
        else:
            self._scpi = Session(settings, context, name, self._dialect())

    def _dialect(self) -> Dialect:
        return self.DIALECT

    @property
    def scpi(self) -> Session:
        return self._scpi

    def identity(self) -> str:
        return self._scpi.identity

    def read_back(self) -> ReadBack:
        return dict(self._state)

    def close(self) -> None:
        self._scpi.close()

    @property
    def _model(self) -> str:
        return self._scpi.identity.split(",")[:2][-1].strip().upper()

    def _keep(self, step: str, apply: Callable[[], object], value: object = True) -> None:
        """Call ``apply`` unless this step was done, with this value, since the connection last failed."""
        key = f"{self._name} {step}"
        if self._scpi.applied.get(key) != value:
            self._scpi.applied.pop(key, None)
            apply()
            self._scpi.applied[key] = value

    def _keep_prepared(self, prepare: Callable[[], object]) -> None:
        self._scpi.try_joining()
        self._keep("prepared", prepare)

    def _limit(self, query: str) -> float:
        """A number that does not change, asked for once."""
        if query not in self._limits:
            self._limits[query] = self._scpi.number(query)
        return self._limits[query]

    def _require(self, what: str, value: float, low: float, high: float, unit: str, advice: str = "") -> None:
        if not low <= value <= high:
            raise UnsupportedError(
                f"{self._name}: {what} of {value:.9g} {unit} is outside the {self._model}'s "
                f"{low:.9g} to {high:.9g} {unit}. {advice}".strip()
            )

    def _require_hz(self, what: str, value_hz: float, header: str, offset_hz: float = 0.0) -> None:
        """Refuse a frequency or rate outside the range that the instrument gives for ``header``."""
        low, high = (self._limit(f"{header}? {end}") - offset_hz for end in ("MIN", "MAX"))
        self._require(what, value_hz / 1e6, low / 1e6, high / 1e6, "MHz")
