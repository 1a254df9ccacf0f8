"""A SoapySDR radio as the receiver. Modules coerce or ignore settings without raising, so each is read back."""

import atexit
import contextlib
import math
from collections.abc import Iterator
from importlib import import_module
from typing import Any

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.roles import Capture, InstrumentError, RateError, ReadBack, UnsupportedError
from drivers.settings import ReceiverSettings
from drivers.soapy.modules import module_of
from drivers.soapy.stream import SpoiltError, Stream
from drivers.usrp.families import parse_address
from waveforms.arrays import Complex

_PASSBAND = 0.8  # of the rate
_LOWEST_RATE = 0.8  # of the one asked for
_OVERRANGE = 0.98  # of the magnitude, since filters and mixers after the ADC move its rails
_CARRIER_TOLERANCE_HZ = 100.0
_LNA_STEP_DB, _VGA_STEP_DB, _STAGE_MOST_DB = 8, 2, 40  # a HackRF's


class SoapyReceiverSettings(ReceiverSettings):
    KNOWS_ITS_LEVEL = False

    channel: int = Field(0, ge=0)
    antenna: str | None = None
    bandwidth_hz: float | None = Field(None, gt=0)
    full_scale_dbm: float = Field(0.0, ge=-150, le=60)  # the input for a sample of magnitude 1 at 0 dB gain
    lead_in_s: float = Field(0.005, ge=0, le=1)
    dc_correction: bool | None = None
    retries: int = Field(3, ge=0, le=20)


def _import_soapy(label: str) -> Any:
    try:
        return import_module("SoapySDR")
    except ImportError as error:
        raise InstrumentError(
            f"{label}: SoapySDR cannot be imported ({error}). Install its Python binding (Debian, Ubuntu: apt "
            "install python3-soapysdr) and link it into this environment as docs/soapy.md shows, or run with --mock"
        ) from None


def _span(ranges: Any) -> tuple[float, float]:
    """A module that reports no range is left to the read-back."""
    low = min((each.minimum() for each in ranges), default=0.0)
    return low, max((each.maximum() for each in ranges), default=math.inf)


class SoapyReceiver:
    Settings = SoapyReceiverSettings

    def __init__(self, settings: SoapyReceiverSettings, context: Context, name: str) -> None:
        self._settings, self._name, self._transcript = settings, name, context.transcript
        self._label = f"{name} (SoapySDR {settings.address!r})"
        self._state: ReadBack = {}
        self._tuning: tuple[float, float] | None = None  # the carrier and rate asked for
        self._peak_dbm = math.inf  # the widest range, until one is chosen
        self._closed = False
        if not (arguments := parse_address(settings.address)).get("driver"):
            raise self._refusal(
                "the address names no module, and SoapySDR would search for any radio. "
                'Give its device args, such as address = "driver=hackrf,serial=457863c8"'
            )
        self._soapy = context.soapy or _import_soapy(self._label)
        with self._errors("open the radio"):
            self._device = device = self._soapy.Device(arguments)
        try:
            with self._errors("set up the radio"):
                self._module = module_of(device.getDriverKey(), device.getHardwareKey())
                self._stream = Stream(self._soapy, device, settings.channel, self._module, settings.timeout_s)
                self._set_up()
        except BaseException:
            device.close()
            raise
        atexit.register(self.close)

    def _set_up(self) -> None:
        settings, device = self._settings, self._device
        info = dict(device.getHardwareInfo())
        serial = next((info[key] for key in ("serial", "hw_serial", "boardSerialNumber") if key in info), "")
        keys = f"{device.getDriverKey()},{device.getHardwareKey()}"
        self._identity = f"{keys},{serial},SoapySDR {self._soapy.getAPIVersion()}"
        self._note(f"< {self._identity}")
        if settings.channel >= (channels := device.getNumChannels(self._soapy.SOAPY_SDR_RX)):
            raise self._refusal(f"there is no channel {settings.channel}. It has {channels}, counted from 0")
        if settings.antenna is not None and settings.antenna not in (known := self._call("listAntennas")):
            raise self._refusal(f"there is no antenna {settings.antenna!r}. There are: {', '.join(known)}")
        if settings.dc_correction is not None and not self._call("hasDCOffsetMode"):
            raise self._refusal("it cannot switch its DC correction. Leave dc_correction out")
        if self._call("hasGainMode"):
            self._set("GainMode", False)  # a Pluto reports its AGC as off until it is told, whatever it is
            if self._call("getGainMode"):
                raise self._failure("its automatic gain control stays on. Update its SoapySDR module")
        self._record(channel=settings.channel)

    def identity(self) -> str:
        return self._identity

    def read_back(self) -> ReadBack:
        return dict(self._state)

    def close(self) -> None:
        atexit.unregister(self.close)
        if not self._closed:
            self._closed = True
            for close in (self._stream.close, self._device.close):  # in this order, and nothing is at stake
                with contextlib.suppress(Exception):
                    close()

    def _note(self, text: str) -> None:
        self._transcript.add(self._name, text)

    def _refusal(self, text: str) -> UnsupportedError:
        return UnsupportedError(f"{self._label}: {text}")

    def _failure(self, text: str) -> InstrumentError:
        self._note(f"! {text}")
        return InstrumentError(f"{self._label}: {text}")

    @contextlib.contextmanager
    def _errors(self, doing: str) -> Iterator[None]:
        if self._closed:
            raise self._failure(f"cannot {doing} once closed. Open the bench again")
        try:
            yield
        except (InstrumentError, UnsupportedError):
            raise
        except Exception as error:
            raise self._failure(
                f"could not {doing} ({' '.join(str(error).split())}). Check the radio's address and cable, that its "
                "SoapySDR module is installed, and that no other program has it open"
            ) from error

    def _call(self, method: str, *arguments: Any) -> Any:
        return getattr(self._device, method)(self._soapy.SOAPY_SDR_RX, self._settings.channel, *arguments)

    def _set(self, setting: str, *values: float | str | bool) -> None:
        self._note(f"> set{setting} {' '.join(map(str, values))}")
        self._call(f"set{setting}", *values)

    def _record(self, **values: float | str | bool) -> None:
        if news := [f"{key}={value}" for key, value in values.items() if self._state.get(key) != value]:
            self._note(f"< {' '.join(news)}")
        self._state |= values

    def check(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> None:
        with self._errors("read its ranges"):
            self._check_carrier(frequency_hz)
            self._count(duration_s, self._rate_for(sample_rate_hz))

    def _check_carrier(self, frequency_hz: float) -> None:
        low_hz, high_hz = _span(self._call("getFrequencyRange", "RF"))
        low_hz, high_hz = max(low_hz, self._module.carriers_hz[0]), min(high_hz, self._module.carriers_hz[1])
        if not low_hz <= frequency_hz <= high_hz:
            raise self._refusal(
                f"it covers {low_hz / 1e6:g} to {high_hz / 1e6:g} MHz, not {frequency_hz / 1e6:g}. Change the carrier"
            )

    def _rate_for(self, rate_hz: float) -> float:
        """A capture states its own rate, so one under the radio's lowest is taken at that."""
        low_hz, high_hz = _span(self._call("getSampleRateRange"))
        if not 0 < rate_hz <= (high_hz := self._module.widest_hz or high_hz):
            raise self._rate_refusal(rate_hz, high_hz)
        return max(rate_hz, low_hz, self._module.least_rate_hz)

    def _rate_refusal(self, asked_hz: float, works_hz: float) -> RateError:
        text = f"it cannot take {asked_hz / 1e6:.9g} MS/s. Plan for {works_hz / 1e6:.9g} MS/s"
        return RateError(f"{self._label}: {text}", asked_hz, works_hz)

    def _count(self, duration_s: float, rate_hz: float) -> int:
        most = self._module.most_samples - math.ceil(self._settings.lead_in_s * rate_hz)
        if not 0 < (count := duration_s * rate_hz) <= most:
            raise self._refusal(f"it captures up to {most:,} samples, not {count:,.0f}. Use fewer blocks")
        return math.ceil(count)

    def tune(self, frequency_hz: float, sample_rate_hz: float) -> None:
        settings, self._tuning = self._settings, None
        with self._errors(f"tune to {frequency_hz / 1e6:g} MHz at {sample_rate_hz / 1e6:g} MS/s"):
            self._check_carrier(frequency_hz)
            self._set("SampleRate", float(self._rate_for(sample_rate_hz)))
            if (rate_hz := self._call("getSampleRate")) < _LOWEST_RATE * sample_rate_hz:
                raise self._rate_refusal(sample_rate_hz, rate_hz)
            self._set("Frequency", float(frequency_hz))
            if abs((actual_hz := self._call("getFrequency")) - frequency_hz) > _CARRIER_TOLERANCE_HZ:
                raise self._refusal(
                    f"asked for {frequency_hz / 1e6:.10g} MHz, it is at {actual_hz / 1e6:.10g}. Change the carrier"
                )
            if settings.antenna is not None:  # after the carrier, by which a module may choose its own
                self._set("Antenna", settings.antenna)
            if settings.antenna not in (None, antenna := self._call("getAntenna")):
                raise self._failure(f"the antenna stayed {antenna!r}. Choose another")
            self._record(sample_rate_hz=rate_hz, frequency_hz=actual_hz, antenna=antenna)
            self._set_bandwidth(settings.bandwidth_hz or self._module.filter_share * rate_hz)
            if settings.dc_correction is not None:
                self._set("DCOffsetMode", settings.dc_correction)
                if self._call("getDCOffsetMode") != settings.dc_correction:
                    raise self._refusal("its DC correction did not switch. Leave dc_correction out")
                self._record(dc_correction=settings.dc_correction)
            self._set_gain()
            self._take_clean(1, rate_hz)  # a LimeSDR calibrates itself on the first start, and RF is off now
        self._tuning = (frequency_hz, sample_rate_hz)

    def _set_bandwidth(self, wanted_hz: float) -> None:
        """The widest filter within this, or else the narrowest."""
        if self._module.widest_hz:
            self._set("Bandwidth", float(wanted_hz))
        elif ranges := self._call("getBandwidthRange"):
            within_hz = [min(each.maximum(), wanted_hz) for each in ranges if each.minimum() <= wanted_hz]
            self._set("Bandwidth", float(max(within_hz, default=_span(ranges)[0])))
        self._record(bandwidth_hz=self._call("getBandwidth"))

    def set_range(self, peak_dbm: float) -> float:
        if math.isnan(peak_dbm):
            raise self._refusal("the expected peak is not a number. Give it in dBm")
        self._peak_dbm = peak_dbm
        with self._errors("set the gain"):
            return self._set_gain()

    def _set_gain(self) -> float:
        most_db = self._settings.full_scale_dbm + 20 * math.log10(_OVERRANGE) - self._peak_dbm
        (self._set_stages if self._module.staged_gain else self._set_overall)(most_db)
        return self._read_full_scale_dbm()

    def _set_stages(self, most_db: float) -> None:
        """Half in each stage. The RF amplifier stays off: it is the part that a strong input destroys."""
        gain_db = min(max(most_db, 0), 2 * _STAGE_MOST_DB)
        lna_db = _LNA_STEP_DB * min(math.ceil(gain_db / 2 / _LNA_STEP_DB), gain_db // _LNA_STEP_DB)
        vga_db = _VGA_STEP_DB * ((gain_db - lna_db) // _VGA_STEP_DB)
        for stage, stage_db in (("AMP", 0), ("LNA", lna_db), ("VGA", vga_db)):
            self._set("Gain", stage, float(stage_db))

    def _set_overall(self, most_db: float) -> None:
        """From the top down: a Pluto ignores a gain that it lacks at this carrier, and others round up."""
        gains = self._call("getGainRange")
        low_db = math.ceil(gains.minimum())
        for gain_db in range(math.floor(max(min(most_db, gains.maximum()), low_db)), low_db - 1, -1):
            self._set("Gain", float(gain_db))
            actual_db = self._call("getGain")
            if abs(actual_db - gain_db) <= self._module.gain_tolerance_db and (
                actual_db <= most_db or gain_db == low_db
            ):
                return
        raise self._failure(f"its gain stays at {self._call('getGain'):g} dB. Update its SoapySDR module")

    def _read_full_scale_dbm(self) -> float:
        if self._module.staged_gain:
            gain_db = self._call("getGain", "LNA") + self._call("getGain", "VGA")
        else:
            gain_db = self._call("getGain")
        self._record(gain_db=gain_db, full_scale_dbm=self._settings.full_scale_dbm - gain_db)
        return float(self._state["full_scale_dbm"])

    def capture(self, duration_s: float) -> Capture:
        if self._tuning is None:
            raise self._failure("there is no carrier to capture. Tune first")
        rate_hz = float(self._state["sample_rate_hz"])
        with self._errors("capture"):
            samples = self._take_clean(self._count(duration_s, rate_hz), rate_hz)
            full_scale_dbm = self._read_full_scale_dbm()
        overrange = bool(np.abs(samples).max() >= _OVERRANGE)
        usable_hz = min(_PASSBAND * rate_hz, float(self._state["bandwidth_hz"]) or math.inf)
        return Capture(samples * np.float32(10 ** (full_scale_dbm / 20)), rate_hz, usable_hz, overrange)

    def _take_clean(self, count: int, rate_hz: float) -> Complex:
        lead_in, attempt = math.ceil(self._settings.lead_in_s * rate_hz), 0
        while True:
            self._note(f"> capture {count} samples")
            try:
                return self._stream.take(lead_in, count, rate_hz)
            except SpoiltError as spoilt:
                self._note(f"< capture discarded: {spoilt.cause}")
                if (attempt := attempt + 1) > self._settings.retries:
                    raise self._failure(f"no clean capture in {attempt} tries; last: {spoilt}") from None
