"""``limits.mask`` as users type it."""

import json
import math
import tomllib

import pytest

from testbed.config.masks import MaskSetting, mask_of
from testbed.config.reading import Table, validate
from waveforms.masks import MASKS, MaskRange


class Limits(Table):
    mask: MaskSetting = None


def read(text):
    return validate(Limits, tomllib.loads(text), "plan.toml")


def test_a_name_or_none():
    assert mask_of(read('mask = " WLAN_ax 20"').mask) is MASKS["wlan-ax-20"]
    assert mask_of(read("mask = false").mask) is mask_of(read("").mask) is None


def test_a_table_with_units_survives_the_log():
    limits = read("""
        [[mask.ranges]]
        start_hz = "9 MHz"
        stop_hz = 11e6
        bandwidth_hz = "100 kHz"
        limit_dbr = [0, "-20 dBr"]
        centred = true
        [[mask.ranges]]
        Start_Hz = "11 MHz"
        bandwidth_hz = 1_000_000
        limit_dbm = "1 mW"
        side = "Upper"
    """)
    assert mask_of(limits.mask).ranges == (
        MaskRange(9e6, 11e6, 1e5, (0, -20), centred=True),
        MaskRange(11e6, math.inf, 1e6, (0, 0), "dbm", "upper"),
    )
    assert validate(Limits, json.loads(limits.model_dump_json()), "log") == limits


GOOD = "{start_hz = 1e6, stop_hz = 2e6, bandwidth_hz = 1e5, limit_dbr = -30}"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-30", "30", "range 2: a relative limit is 0 or less"),
        ("-30", "[-30, -40, -50]", "range 2: limit_dbr: give one level, or two"),
        ("-30", "true", "range 2: limit_dbr should be a valid number"),
        ("-30", '"-30 dBm"', "range 2: limit_dbr: '-30 dBm' is not a number"),
        ("-30", "nan", "range 2: limit_dbr should be a finite number"),
        ("-30", "-30, limit_dbm = 0", "range 2: give one of limit_dbr"),
        ("limit_dbr", "limit", "range 2: unknown key limit; did you mean limit_dbr"),
        ("1e6", "-1e6", "range 2: start_hz must be 0 or more"),
        ("2e6", "1e6", "range 2: start_hz must be 0 or more, and stop_hz above it"),
        ("1e5", "2e6", "range 2: a band of 2 MHz does not fit"),
        ("1e5", "0", "range 2: bandwidth_hz must be above 0"),
        ("bandwidth_hz = 1e5,", "", "range 2: bandwidth_hz is missing"),
    ],
)
def test_a_bad_range_is_named(old, new, message):
    with pytest.raises(ValueError, match=f"^plan.toml: mask: {message}"):
        read(f"mask.ranges = [{GOOD}, {GOOD.replace(old, new)}]")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('mask = "wlan-g"', "wlan-ag"),
        ("mask = true", "should be a standard's name"),
        ("mask = {}", "ranges is missing"),
        ("mask.ranges = []", "at least one range"),
        (f"mask.ranges = {GOOD}", r"\[\[limits.mask.ranges\]\]"),
        (f"mask.range = [{GOOD}]", "did you mean ranges"),
        (f"mask.ranges = [{GOOD.replace('-30', '0')}]", "other than a flat 0 dBr"),
    ],
)
def test_a_bad_mask_is_explained(text, message):
    with pytest.raises(ValueError, match=f"^plan.toml: mask: .*{message}"):
        read(text)
