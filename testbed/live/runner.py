"""Run a plan on a bench, committing each point to the log as it is measured."""

import errno
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

from captures.log import refuse_overwrite_log
from drivers.roles import InstrumentError
from testbed.config.axes import Setting, by_curve
from testbed.config.plan import Plan, load_scheme
from testbed.config.setup import Setup
from testbed.live import search
from testbed.live.claim import claim_bench
from testbed.live.control import Controller, take_bench
from testbed.live.interrupts import Interrupts
from testbed.live.locks import Holder, hold
from testbed.live.logbook import Logbook, require_unchanged
from testbed.live.points import PointTaker
from testbed.live.preflight import Key, Preflight
from testbed.live.watch import Watch
from testbed.offline.causes import ceiling_warning
from testbed.offline.point import Point
from testbed.offline.run import Run, lend_schemes, playable_of
from testbed.playing import Playable
from waveforms.receiver.acquisition import NoSignalError

Progress = Callable[[int, int, str], None]  # points done, points in all, what is being measured


def _settings(
    plan: Plan, points: list[Point], taker: PointTaker, warn: Callable[[str], None]
) -> Iterator[Setting]:
    """The sweep, then the search. That depends only on the points so far, so a resumed run repeats it."""
    yield from plan.settings()
    for _ in range(search.MAX_ROUNDS if plan.limits.search else 0):
        count = len(points)
        for own in by_curve(points).values():
            if (level_dbm := search.next_level_dbm(own, plan.limits)) is None:
                continue
            setting = replace(own[0].setting, repeat=0, kind="search")
            top_dbm = max(point.level_dbm for point in own)
            if level_dbm > top_dbm and search.is_in_the_noise(own, plan.limits):
                warn("the sweep is limited by the receiver's noise, so the search climbs above it")
            # An output target is left to the servo, which keeps to the limits.
            if plan.sweep.swept == "input" and level_dbm > top_dbm:
                level_dbm = min(level_dbm, taker.highest_input_dbm(setting))
                if level_dbm < top_dbm + 0.05:
                    warn(ceiling_warning(setting))
                    continue
            yield replace(setting, level_dbm=round(level_dbm - 5e-4, 3))
        if len(points) == count:
            return


def _measure_all(
    control: Controller, flight: Preflight, book: Logbook, done: dict[int, Point], progress: Progress
) -> list[Point]:
    plan, watch = flight.setup.require_plan(), Watch(control, flight, book.add_probe, book.warn)
    taker = PointTaker(control, flight, watch, book.learned_before)
    points: list[Point] = []
    planned = len(plan.settings())
    if control.meter and flight.chain.meter_path:
        control.meter.zero()
    for index, setting in enumerate(plan.settings()):
        if index not in done:
            watch.bias_for(setting)
            break
    for index, setting in enumerate(_settings(plan, points, taker, book.warn)):
        control.news.tell(done=index, total=max(planned, index + 1), doing=str(setting))
        progress(index, max(planned, index + 1), str(setting))
        if index in done and done[index].setting == setting:
            points.append(done[index])
            continue
        record, point, error = taker.measure(index, setting)
        point = replace(point, options=plan.options_of(setting.waveform))
        with control.interrupts.held():
            book.add(record, point)
        points.append(point)
        # The checks have seen the signal, but a run whose receiver never locks would measure nothing.
        hopeless = index + 1 >= min(planned, 2 * len(plan.waveforms)) and all(p.problem for p in points)
        if isinstance(error, NoSignalError) or (hopeless and not record.burst.overrange):
            raise InstrumentError(f"receiver: point {index} ({setting}): {error}")
        control.alive()
    progress(len(points), len(points), "done")
    return points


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
                kept = map(earlier.point, earlier.indices) if earlier else []
                done = {point.index: point for point in kept if not point.problem}
                with take_bench(claim, flight.chain) as control:
                    flight.ask_instruments(control)
                    book.require_space(len(done))  # only now is the rate of a file known
                    with interrupts.held():
                        book.begin(control)
                    points = _measure_all(control, flight, book, done, progress)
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
