"""Run a plan on a bench, committing each point to the log as it is measured."""

import errno
import math
from collections.abc import Callable
from itertools import product
from pathlib import Path

from captures.log import refuse_overwrite_log
from drivers.roles import InstrumentError
from testbed.config.plan import load_scheme
from testbed.config.setup import Setup
from testbed.live.budget import Countdown
from testbed.live.claim import claim_bench
from testbed.live.climb import Climb
from testbed.live.control import Controller, take_bench
from testbed.live.interrupts import Interrupts
from testbed.live.locks import Holder, hold
from testbed.live.logbook import Logbook, require_unchanged
from testbed.live.points import PointTaker
from testbed.live.preflight import Key, Preflight
from testbed.live.sweeping import Sweeping
from testbed.live.watch import Watch
from testbed.offline.point import Point
from testbed.offline.run import Run, lend_schemes, playable_of
from testbed.playing import Playable
from waveforms.receiver.acquisition import NoSignalError

Progress = Callable[[int, int, str], None]  # points done, points in all, what is being measured
TimeLeft = Callable[[float], None]  # in seconds


def _measure_all(
    control: Controller,
    flight: Preflight,
    book: Logbook,
    earlier: list[Point],
    progress: Progress,
    time_left: TimeLeft,
) -> list[Point]:
    done = {point.index for point in earlier if not point.problem}
    plan, watch = flight.setup.require_plan(), Watch(control, flight, book.add_probe, book.warn)
    taker, countdown = PointTaker(control, flight, watch, book.learned_before), Countdown(flight, len(done))
    order: Climb | Sweeping
    if plan.sweep.chooses_levels:
        order = Climb(flight, earlier, taker.highest_input_dbm, book.warn)
    else:
        order = Sweeping(plan, earlier, taker.highest_input_dbm, book.warn)
    if control.meter and flight.chain.meter_path:
        control.meter.zero()
    planned = plan.settings()
    if first := next((each for index, each in enumerate(planned) if index not in done), None):
        watch.bias_for(first)
    patience = min(len(planned) or math.inf, 2 * len(plan.waveforms))
    for index, setting in order:
        taken, total = len(order.points), order.total
        if (left_s := countdown.left_s(total - taken)) is not None:
            time_left(left_s)
        control.news.tell(done=taken, total=total, doing=str(setting), left_s=left_s)
        progress(taken, total, str(setting))
        record, analyse = taker.measure(index, setting)
        with control.interrupts.held():
            kept = book.add(record, analyse)
        # Only what needs no RF overlaps that work. So no stream is starved, and no burst follows a lost point.
        if following := order.likely_next(setting):
            taker.make_ready(following, setting)
        point, error = kept.result()
        order.add(point)
        countdown.count()
        # The checks have seen the signal, but a run whose receiver never locks would measure nothing.
        hopeless = len(order.points) >= patience and all(each.problem for each in order.points)
        if isinstance(error, NoSignalError) or (hopeless and not record.burst.overrange):
            raise InstrumentError(f"receiver: point {index} ({setting}): {error}")
        control.alive()
    control.news.tell(done=len(order.points), total=len(order.points), left_s=0.0)
    progress(len(order.points), len(order.points), "done")
    return sorted(order.points, key=lambda point: point.index)


def _played_by(earlier: Run, setup: Setup) -> dict[Key, Playable]:
    """What a log has played. It is lent the plan's plug-ins for that."""
    plan = setup.require_plan()
    require_unchanged(earlier, {"plan": plan.model_dump(mode="json")})
    own = plan.plug_in_schemes
    lend_schemes(earlier, {name: load_scheme(plan.type_of(name), setup.plan_path.parent) for name in own})
    return {key: playable_of(earlier, *key) for key in product(plan.waveforms, plan.sweep.modulations)}


def run_plan(
    setup: Setup,
    path: str | Path,
    *,
    mock: bool = False,
    resume: bool = False,
    force: bool = False,
    progress: Progress = lambda done, total, what: None,
    time_left: TimeLeft = lambda left_s: None,
) -> Run:
    """Check the whole plan, measure it into the log at ``path``, and leave the bench safe.

    ``resume`` keeps the points that the log already has. ``force`` replaces an existing log.
    """
    path = Path(path)
    if resume and force:
        raise ValueError("--resume keeps the log and --force replaces it; give one of them")
    with hold([str(path.resolve())], Holder.new("log", [])), Interrupts() as interrupts:
        earlier = Run(path) if resume and path.exists() else None
        if earlier is None:
            refuse_overwrite_log(path, force)
        elif earlier.status == "finished":
            Logbook(path, Preflight(setup, mock, _played_by(earlier, setup)), earlier, force).tidy()
            return Run(path)

        book, failure = None, None
        try:
            with claim_bench(setup, mock, interrupts) as claim:
                flight = Preflight(setup, mock, _played_by(earlier, setup) if earlier else None)
                book = Logbook(path, flight, earlier, force)
                flight.require_safe()
                kept = [earlier.point(index) for index in earlier.indices] if earlier else []
                with take_bench(claim, flight.chain) as control:
                    flight.ask_instruments(control)
                    # Only now is the rate of a file known.
                    book.require_space(sum(not point.problem for point in kept))
                    with interrupts.held():
                        book.begin(control)
                    points = _measure_all(control, flight, book, kept, progress, time_left)
        except BaseException as error:
            failure = error
            if isinstance(error, OSError) and error.errno == errno.ENOSPC and book and book.checked_space:
                message = f"the disk of {path} is full; free some space, then add --resume"
                raise OSError(errno.ENOSPC, message) from error
            raise
        finally:
            with interrupts.held():  # only now, with RF off and the bias down
                if book and not interrupts.forked:
                    book.end(failure)
    return Run(path, points=points)
