"""What the drivers of one bench have in common."""

from dataclasses import dataclass, field
from typing import Any

from drivers.survey import Survey
from drivers.transcript import Transcript


@dataclass
class Context:
    transcript: Transcript = field(default_factory=Transcript)
    # Open connections by address: gate and drain may be one supply, source and receiver one radio.
    shared: dict[str, Any] = field(default_factory=dict)
    survey: Survey | None = field(default=None, kw_only=True)  # during a self-test
    # Takes the place of the ``uhd`` module under --mock.
    uhd: Any = None
    soapy: Any = None  # and of ``SoapySDR``
