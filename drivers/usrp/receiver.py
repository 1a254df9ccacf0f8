"""A USRP as the receiver. A capture is returned only if it is whole and the source played it cleanly."""

import atexit
import contextlib
import math
from typing import Any

import numpy as np
from pydantic import Field

from drivers.context import Context
from drivers.roles import Capture, InstrumentError, ReadBack
from drivers.settings import ReceiverSettings
from drivers.usrp.chain import PASSBAND, Chain
from drivers.usrp.families import flat_rate_hz, is_flat
from drivers.usrp.radio import RadioSettings, seconds_between
from drivers.usrp.source import SHARED_KEY, UsrpSource
from waveforms.arrays import Complex

_MOST_SAMPLES = 100_000_000
_LOWEST_RATE = 0.8  # of the one asked for
_DROOP_BAND = 0.2  # of the rate, what the CIC filter alone keeps within 0.6 dB
# The digital mixer turns the ADC's rails, so clipping shows in the magnitude, not in I or Q.
_OVERRANGE = 0.98
_CHUNK_S = 0.1  # one recv, during which Ctrl-C has to wait
_SPARE = 4096  # samples of room past the count, so that a read ends where the stream does
_SILENCE_S = 0.5
_SCALE_DOUBT_DB = (
    9.0  # calibration refuses an error of 12 dB, and a radio's own scale varies with the carrier
)
_FLUSH_S = 0.05
_LINK_CURE = (
    "Lower the sample rate, unload the host, or raise num_recv_frames or num_send_frames in the address"
)
_CURES = {
    "late": "Raise start_delay_s, or unload the host",
    "timeout": "Check the radio's cable and its clock_source",
}


class UsrpReceiverSettings(ReceiverSettings, RadioSettings):
    KNOWS_ITS_LEVEL = False

    full_scale_dbm: float = Field(0.0, ge=-150, le=60)  # the input for a sample of magnitude 1 at 0 dB gain
    lead_in_s: float = Field(0.001, ge=0, le=1)
    dc_correction: bool | None = None
    iq_correction: bool | None = None


class _SpoiltError(Exception):
    """This capture is no good, but another may be."""

    def __init__(self, cause: str, cure: str = _LINK_CURE) -> None:
        super().__init__(f"{cause}. {cure}")
        self.cause = cause


class UsrpReceiver:
    Settings = UsrpReceiverSettings

    def __init__(self, settings: UsrpReceiverSettings, context: Context, name: str) -> None:
        self._settings, self._shared = settings, context.shared
        self._chain = Chain("rx", settings, context, name)
        self._types = self._chain.radio.uhd.types
        self._tuning: tuple[float, float] | None = None  # the carrier and rate asked for
        self._peak_dbm = math.inf  # the widest range, until one is chosen
        self._streaming = False  # samples of an earlier command may still come
        atexit.register(self.close)  # Python's own teardown could free the device before its streamer

    def identity(self) -> str:
        return self._chain.identity

    def read_back(self) -> ReadBack:
        return dict(self._chain.state)

    def close(self) -> None:
        atexit.unregister(self.close)
        if self._streaming:
            with contextlib.suppress(InstrumentError), self._chain.errors("stop the stream"):
                self._flush()
        self._chain.close()

    @property
    def _source(self) -> UsrpSource | None:
        return self._shared.get(SHARED_KEY)

    def check(self, frequency_hz: float, sample_rate_hz: float, duration_s: float) -> None:
        self._check_scale()
        with self._chain.errors(f"receive at {sample_rate_hz / 1e6:g} MS/s"):
            try:
                self._count(duration_s, self._set_rate(sample_rate_hz))  # only trying tells
                self._chain.check_carrier(frequency_hz)
            finally:
                if self._tuning is not None:
                    self._set_rate(self._tuning[1])

    def _check_scale(self) -> None:
        family, declared_dbm = self._chain.radio.family, self._settings.full_scale_dbm
        known_dbm = family.receiver_full_scale_dbm if family else None
        if known_dbm is not None and abs(declared_dbm - known_dbm) > _SCALE_DOUBT_DB:
            raise self._chain.refusal(
                f"its full scale is about {known_dbm:g} dBm at 0 dB gain, not {declared_dbm:g}, so every power "
                f"would be wrong. Set receiver.full_scale_dbm = {known_dbm:g}"
            )

    def _count(self, duration_s: float, rate_hz: float) -> int:
        if not 0 < (count := duration_s * rate_hz) <= _MOST_SAMPLES:
            raise self._chain.refusal(
                f"it captures 1 to 1e8 samples, not {count:.3g}. Change the frame's length"
            )
        return math.ceil(count)

    def _set_rate(self, rate_hz: float) -> float:
        chain, source = self._chain, self._source
        clock_hz = chain.master_clock_hz()
        # A capture may come at any rate, so a clock that cannot follow the rate is divided where it is flat.
        droops = chain.radio.clock_is_fixed and not is_flat(max(round(clock_hz / rate_hz), 1))
        actual_hz = chain.set_rate(flat_rate_hz(clock_hz, rate_hz) if droops else rate_hz)
        if source and source.playing and source.radio is chain.radio and chain.master_clock_hz() != clock_hz:
            source.rf_off()
            raise chain.failure("the new rate moved the master clock under the source. Tune with RF off")
        if actual_hz < _LOWEST_RATE * rate_hz:
            raise chain.rate_refusal(rate_hz)
        return actual_hz

    def tune(self, frequency_hz: float, sample_rate_hz: float) -> None:
        chain, settings = self._chain, self._settings
        with chain.errors(f"tune to {frequency_hz / 1e6:g} MHz at {sample_rate_hz / 1e6:g} MS/s"):
            self._set_rate(sample_rate_hz)
            chain.tune(frequency_hz)
            self._set_gain()
        for key, setting in (("dc_correction", "dc_offset"), ("iq_correction", "iq_balance")):
            if (on := getattr(settings, key)) is not None:
                try:
                    chain.set(setting, on)  # a bool: a number would set a fixed correction instead
                except RuntimeError as error:
                    raise chain.failure(
                        f"could not set {key} ({error}). Leave it out for this model"
                    ) from error
            chain.record(**{key: "the radio's default" if on is None else on})  # UHD cannot read these back
        self._tuning = (frequency_hz, sample_rate_hz)

    def set_range(self, peak_dbm: float) -> float:
        if math.isnan(peak_dbm):
            raise self._chain.refusal("the expected peak is not a number. Give it in dBm")
        self._peak_dbm = peak_dbm
        with self._chain.errors("set the gain"):
            return self._set_gain()

    def _set_gain(self) -> float:
        chain = self._chain
        low_db, high_db, step_db = chain.gain_range_db()
        most_db = self._settings.full_scale_dbm + 20 * math.log10(_OVERRANGE) - self._peak_dbm
        gain_db = min(max(most_db, low_db), high_db)
        if step_db > 0:
            gain_db = low_db + math.floor((gain_db - low_db) / step_db + 1e-9) * step_db
        # A radio whose true steps are coarser than it says may round up.
        while (actual_db := chain.set_gain(gain_db)) > most_db + 1e-6 and gain_db > low_db:
            gain_db = max(gain_db - max(step_db, 0.5), low_db)
        chain.record(full_scale_dbm=self._settings.full_scale_dbm - actual_db)
        return self._settings.full_scale_dbm - actual_db

    def capture(self, duration_s: float) -> Capture:
        chain, settings = self._chain, self._settings
        if self._tuning is None:
            raise chain.failure("there is no carrier to capture. Tune first")
        with chain.errors("capture"):
            rate_hz = self._set_rate(self._tuning[1])
            chain.tune(self._tuning[0])
            chain.record(gain_db=chain.call("get_{}_gain"))
            lead_in = math.ceil(settings.lead_in_s * rate_hz)
            samples = self._take_clean(lead_in + self._count(duration_s, rate_hz), rate_hz)[lead_in:]
        overrange = bool(np.abs(samples).max() >= _OVERRANGE)
        samples *= 10 ** ((settings.full_scale_dbm - float(chain.state["gain_db"])) / 20)
        digital_hz = (_DROOP_BAND if chain.droops() else PASSBAND) * rate_hz
        return Capture(samples, rate_hz, min(digital_hz, float(chain.state["bandwidth_hz"])), overrange)

    def _take_clean(self, count: int, rate_hz: float) -> Complex:
        attempt = 0
        while True:
            if source := self._source:
                source.keep_playing()
            try:
                faults = self._source_faults()
                samples = self._take(count, rate_hz, self._settings.delay_s(attempt))
                if unlocked := self._chain.unlocked():
                    raise _SpoiltError(unlocked, "Check clock_source and the 10 MHz reference")
                if self._source_faults() != faults:
                    raise _SpoiltError("the source reported an underflow or another fault")
                return samples
            except _SpoiltError as spoilt:
                self._chain.note(f"< capture discarded: {spoilt.cause}")
                if (attempt := attempt + 1) > self._settings.retries:
                    raise self._chain.failure(
                        f"no clean capture in {attempt} tries; last: {spoilt}"
                    ) from None

    def _source_faults(self) -> int:
        try:
            return source.faults() if (source := self._source) else 0
        except InstrumentError as error:
            raise _SpoiltError(str(error), "Then run again") from None

    def _take(self, count: int, rate_hz: float, delay_s: float) -> Complex:
        chain = self._chain
        if self._streaming:
            self._flush()
        samples = np.zeros(count + _SPARE, np.complex64)
        command = self._types.StreamCMD(self._types.StreamMode.num_done)
        command.num_samps, command.stream_now = count, False
        command.time_spec = start = chain.radio.time_in(delay_s)
        self._streaming = True
        chain.streamer.issue_stream_cmd(command)
        chain.note(f"> capture {count} samples at {start.get_real_secs():.3f} s")
        metadata, chunk = self._types.RXMetadata(), math.ceil(_CHUNK_S * rate_hz)
        got, first_s = 0, 0.0
        while got < count:
            timeout_s = _SILENCE_S + (0.0 if got else delay_s)  # for each packet, not for the call
            room = samples[got : got + chunk]
            taken = chain.streamer.recv(room, metadata, timeout_s)
            self._check_packet(metadata, taken)
            at_s = seconds_between(start, metadata.time_spec)
            if not got:
                first_s = at_s  # filters may shift it a little; an earlier command's samples are far off
            if abs(first_s) > delay_s / 2 or abs((at_s - first_s) * rate_hz - got) > 0.5:
                raise _SpoiltError("the time stamps show missing or stale samples")
            got += taken
            # UHD flags the end on every piece of the last packet, so a full read may have left some behind.
            self._streaming = not (metadata.end_of_burst and taken < len(room))
            if got < count and not self._streaming:
                raise _SpoiltError(f"the stream ended after {got} of {count} samples")
        chain.note(f"< {count} samples")
        return samples[:count]  # some radios round the count up

    @staticmethod
    def _check_packet(metadata: Any, taken: int) -> None:
        """An error may come with samples or on the call after them."""
        if metadata.out_of_sequence:
            raise _SpoiltError("packets were lost on the way to the host")
        if (code := metadata.error_code.name) != "none":
            raise _SpoiltError(f"UHD reported {code!r}", _CURES.get(code, _LINK_CURE))
        if not taken or not metadata.has_time_spec:
            raise _SpoiltError("a packet had no samples or no time stamp")

    def _flush(self) -> None:
        """Stop the stream and discard what is on its way. Time stamps catch whatever comes later still."""
        self._chain.streamer.issue_stream_cmd(self._types.StreamCMD(self._types.StreamMode.stop_cont))
        metadata, scrap = self._types.RXMetadata(), np.empty(1 << 16, np.complex64)
        for _ in range(_MOST_SAMPLES // len(scrap)):
            self._chain.streamer.recv(scrap, metadata, _FLUSH_S)
            if metadata.error_code.name == "timeout":
                self._streaming = False
                return
        raise self._chain.failure("the stream does not stop. Switch the radio off and on")
