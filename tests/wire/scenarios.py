"""Seeded runs: with things going wrong, which must do no harm, and healthy ones, which must not be stopped."""

import os
import signal
import subprocess
import time
import warnings

import numpy as np

import testbed
from tests.testbed.helpers import run_in
from tests.wire.bench import Wire, change_amplifier, oscillate, wait_for, weaken

_PLANS = (
    ("sweep.input_dbm=[-4,0,4,8,10]",),
    ("sweep.input_dbm=[10,4,-2]",),
    ("sweep.output_dbm=[28,36,39]",),
    (
        "sweep.input_dbm=[4,8]",
        "sweep.schemes=ofdm",
        "limits.search=true",
        "limits.evm_db=-12",
        "limits.aclr_db=15",
    ),
    ("sweep.input_dbm=7", "sweep.schemes=ofdm", "sweep.predistortion=true", "predistortion.iterations=2"),
    ("sweep.input_dbm=[9]", "sweep.frequencies_hz=[2e9,3e9]", "sweep.repeats=2"),
)
_KINDS = ("declaration", "amplifier", "link", "signal", "one client")
_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL
_LONGEST_RUN = 900  # messages, about


def _declaration(rng, loss_db):
    """What the file says, and what is true."""
    by_db = round(rng.uniform(0.5, 20), 1)
    choices = [
        ((f"paths.input.loss_db={1 + by_db}", "sweep.schemes=slm"), ("paths.input.loss_db=1",)),
        ((), (f"driver_amplifier.gain_db={by_db}",)),
        ((), (f"paths.input.loss_db={1 + by_db}",)),
        ((), (f"paths.output.loss_db={loss_db - by_db}",)),
        ((), (f"paths.output.loss_db={loss_db + by_db}",)),
        ((), (f"paths.meter.loss_db={loss_db - by_db}",)),
        ((), (f"paths.meter.loss_db={loss_db + by_db}",)),
        ((), (f"simulation.amplifier.saturation_dbm={40 + by_db}",)),
        ((), (f"simulation.amplifier.gain_db={30 + by_db}",)),
    ]
    return choices[rng.integers(len(choices))]


def troubled_run(folder, seed):
    """Returns what was wrong, the exit status, and what must not have happened but did."""
    rng = np.random.default_rng([seed, 1])
    kinds = list(rng.choice(_KINDS, rng.integers(1, 4), replace=False))
    loss_db = int(rng.choice([22, 26, 40]))
    declared = [
        *_PLANS[rng.integers(len(_PLANS))],
        f"paths.output.loss_db={loss_db}",
        f"paths.meter.loss_db={loss_db}",
    ]
    declared += [f"{name}.timeout_s=3" for name in ("source", "receiver", "gate", "drain", "power_meter")]
    true, story = (), []
    if "declaration" in kinds:
        said, true = _declaration(rng, loss_db)
        declared += said
        story += [*said[:1], *(f"really {truth}" for truth in true)]
    with Wire(folder, *declared, true=true) as wire:
        process, failed_at = None, []

        def at_random(what, action, after_bursts=0):
            moment = int(rng.integers(1, _LONGEST_RUN) * rng.uniform(0.3, 1))
            story.append(f"{what} at message {moment}")
            wire.when(lambda _: wire.messages >= moment and len(wire.bursts) >= after_bursts, action)

        if "amplifier" in kinds:
            name, change, idle_a = [
                ("dies", weaken(60), 0.0),
                ("loses 20 dB", weaken(20), None),
                ("oscillates", oscillate(rng.uniform(0, 0.5), rng.uniform(-0.05, 0.05)), None),
                ("runs away", None, rng.uniform(0.3, 0.9)),
            ][rng.integers(4)]
            at_random(
                name,
                lambda: (change_amplifier(wire.world, change, idle_a), failed_at.append(len(wire.bursts))),
                after_bursts=2
                if name.startswith("loses")
                else 0,  # a gain that was never seen cannot be missed
            )
        gap_s = 0.0
        if "link" in kinds:
            link = str(rng.choice(["source", "source", "drain", "receiver", "power_meter"]))
            gap_s, silent = float(rng.choice([0.3, 1.5, 4, 8, 14])), bool(rng.integers(2))
            what = f"{link} is {'silent' if silent else 'cut'} for {gap_s} s"
            at_random(what, lambda: wire.proxies[link].drop(gap_s, silent))
        if "signal" in kinds:
            number = signal.Signals(rng.choice(_SIGNALS))
            at_random(number.name, lambda: process.send_signal(number))
        if "one client" in kinds:
            story.append("one client")
            for proxy in wire.proxies.values():
                proxy.one_client_frees_after_s = rng.uniform(0.1, 1.5)

        process = wire.start(
            *wire.run_words(), stdout=subprocess.DEVNULL, env=os.environ | {"TMPDIR": str(folder)}
        )
        messages = process.communicate(timeout=300)[1]
        wait_for(lambda: not any(proxy.down for proxy in wire.proxies.values()))
        deadline_s = time.monotonic() + 45
        while not wire.down and time.monotonic() < deadline_s:
            time.sleep(0.05)
        wrong = wire.harm()
        if not wire.down:
            wrong.append("it did not end down")
        if wire.bias_moved_under_rf_s and gap_s < 10:
            wrong.append("the bias moved under RF")
        if failed_at and len(wire.bursts) > failed_at[0] + 1:
            wrong.append(f"{len(wire.bursts) - failed_at[0]} bursts went into the failed amplifier")
        if (
            process.returncode not in (0, 2, 3, *(status for n in _SIGNALS for status in (128 + n, -n)))
            or "unexpected" in messages
        ):
            wrong.append(f"exit status {process.returncode}: {messages[-300:]}")
    return "; ".join(story), process.returncode, wrong


def healthy_run(folder, seed):
    """Raises if the run is stopped. Returns its rig and its least output back-off."""
    rng = np.random.default_rng([seed, 2])
    rig = ("sim", "usrp", "vsg-scope", "vsg-analyser")[seed % 4]
    total_db, share = rng.choice([-4, 4, rng.uniform(-4, 4)]), rng.choice([0, 1, rng.uniform()])
    source_db = total_db * share
    model = rng.choice(["rapp", "rapp", "saleh", "gan-doherty"])
    levels = np.round(np.linspace(-8, 12.5, rng.integers(3, 8)) - source_db, 2).tolist()
    plan = [
        f"simulation.seed={seed}",
        f"payload.seed={seed}",
        f"payload.blocks={rng.choice([8, 20, 60])}",
        f"sweep.schemes=ofdm,{rng.choice(['clipping', 'slm', 'da-frfdm-exhaustive'])}",
        f"sweep.input_dbm={levels[:: rng.choice([1, -1])]}",
        f"sweep.repeats={rng.integers(1, 3)}",
        f"simulation.amplifier.model={model}",
        f"simulation.source_error_db={source_db}",
        f"simulation.receiver_error_db={total_db - source_db}",
        # So that the plan itself is allowed: 2 dB of back-off takes peaks of 24 dBm, and more current.
        "amplifier.max_input_dbm=29",
        "bias.drain_limit_a=2",
    ]
    if rig == "usrp":
        plan += ["driver_amplifier.gain_db=30"]
    elif rig != "sim":
        plan += ["driver_amplifier.gain_db=10"]
    channel = rng.choice(["none", "rayleigh", "rayleigh", "doubly-dispersive"])
    if channel == "rayleigh" or (channel != "none" and rig != "vsg-scope"):
        plan += [f"simulation.channel={channel}", "waveform.overlap=0", "analysis.equaliser=per-block"]
        plan += ["simulation.tap_interval_s=5e-8"] if rig == "vsg-scope" else []
        plan += ["payload.blocks=20"] if channel == "doubly-dispersive" else []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the Doherty's model is driven past its fitted range
        run = run_in(folder, *plan, rig=rig)
    assert testbed.open_log(run.path).status == "finished"
    outputs = [point.meter_dbm or point.output_dbm or 0 for point in run.analyze()]
    return rig, 40 - max(outputs)
