"""How SoapySDR's modules differ, in ways that they do not report. docs/soapy.md lists the sources."""

from collections.abc import Mapping
from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Module:
    # Stopping a stream may leave old samples in it, or leave it running. Closing it does not.
    renews_stream: bool = True
    # It reports no overflow and has no time stamps, so a capture has to be one buffer, set by this argument.
    whole_buffer: str | None = None
    stream_arguments: Mapping[str, str] = field(default_factory=dict)
    most_samples: int = 100_000_000
    filter_share: float = 1.0  # of the rate, the analogue bandwidth to ask for
    staged_gain: bool = False  # its overall gain reads back as asked, in steps that its stages do not have
    carriers_hz: tuple[float, float] = (0.0, float("inf"))  # where it reports more than the radio has
    least_rate_hz: float = 0.0
    widest_hz: float | None = (
        None  # the highest rate, where the rates and filters that it lists are only examples
    )
    gain_tolerance_db: float = (
        3.0  # a gain that reads back further than this from what was asked was not taken
    )


HACKRF = Module(filter_share=0.75, staged_gain=True, carriers_hz=(1e6, 6e9), least_rate_hz=2e6)
PLUTO = Module(whole_buffer="bufflen", most_samples=4_000_000, widest_hz=61.44e6)
# A new stream calibrates the receiver when it starts, which must not happen with a signal on the input.
# Its overall gain counts from the middle of a stage in some calls, and from 12 dB lower in others.
LIME = Module(renews_stream=False, gain_tolerance_db=15.0)
BLADERF = Module(stream_arguments={"buffers": "64", "buflen": "16384", "transfers": "16"})


def module_of(driver_key: str, hardware_key: str) -> Module:
    """A LimeSDR's driver key is the name of its USB chip."""
    keys = f"{driver_key} {hardware_key}".lower()
    known = {"hackrf": HACKRF, "pluto": PLUTO, "lime": LIME, "bladerf": BLADERF}
    return next((module for name, module in known.items() if name in keys), Module())
