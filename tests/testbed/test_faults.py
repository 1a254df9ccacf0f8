"""Fail each instrument exchange of a short run in turn: all with FRFDM_EVERY_FAULT, else a sample."""

import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

import testbed
from drivers import InstrumentError
from testbed.live import session, shutdown
from tests.testbed.helpers import QUICK_BIAS, outside_lab, setup_in

SHORT = (
    *QUICK_BIAS,
    "payload.blocks=2",
    "waveform.oversampling=4",
    "sweep.schemes=ofdm",
    "sweep.input_dbm=[-12,-9]",  # one probe, then two points
    "bias.discharge_s=0.1",
    "power_meter.zero_s=0",
    "power_meter.averages=1",
)
TIMEOUTS = tuple(f"{name}.timeout_s=0.25" for name in ("source", "receiver", "gate", "drain", "power_meter"))


@pytest.fixture
def short(tmp_path, monkeypatch):
    # No guardian, so that what is seen is the controller's own work. And a link that stays dead is soon given up.
    monkeypatch.setattr(session, "Guardian", lambda *_: None)
    monkeypatch.setattr(session, "hand_over", lambda *_, **__: "")
    monkeypatch.setattr(session, "_CONNECTING_S", 0)
    monkeypatch.setattr(shutdown, "PATIENCE_S", 1)
    monkeypatch.setattr(shutdown, "_PROMPT_LAG_S", 0.006)
    setup = setup_in(tmp_path, *SHORT, *TIMEOUTS, rig="vsg-analyser")
    patient = setup_in(tmp_path, *SHORT)
    with outside_lab(patient) as (lab, attached):
        testbed.run_plan(attached, tmp_path / "whole.h5")
    return setup, lab.exchanges


def fail_one(setup, at, kind, lasting):
    folder = setup.bench_path.parent
    with outside_lab(replace(setup, bench_path=folder / f"bench-{at}.toml")) as (lab, attached):
        lab.fail(at, kind, lasting)
        finished, message = [0], ""
        try:
            testbed.run_plan(attached, folder / f"{at}.h5", progress=lambda done, *_: finished.append(done))
        except InstrumentError as error:
            message = str(error)
    world, where = lab.world, f"{kind} at {at}, {lab.commands[at : at + 1]}: {message}"
    assert world.harm == [], where
    assert not world.rf_on or "source: RF MAY STILL BE ON" in message, where
    assert world.drain_v == 0 or "drain: IT MAY STILL BE ON" in message, where
    assert world.gate_v == 0 or "gate: " in message, where
    if finished[-1]:
        assert len(testbed.open_log(folder / f"{at}.h5").indices) >= finished[-1], where
    return message, world.rf_on or world.drain_v != 0


@pytest.mark.parametrize(
    ("kind", "lasting"), [("timeout", False), ("error", False), ("drop", False), ("drop", True)]
)
def test_no_failed_exchange_harms_the_amplifier_or_loses_a_point(kind, lasting, short):
    setup, exchanges = short
    chosen = range(len(kind), exchanges, 9)
    if os.environ.get("FRFDM_EVERY_FAULT") and not lasting:
        chosen = range(exchanges)
    with ThreadPoolExecutor(4) as pool:  # most of the time goes in waiting
        outcomes = list(pool.map(lambda at: fail_one(setup, at, kind, lasting), chosen))
    assert sum(bool(message) for message, _ in outcomes) > len(chosen) / 2
    assert any(left_on for _, left_on in outcomes) == lasting
