"""Carrying out schedules: chains shared among threads, or many chains as the lanes of one vectorised call."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from cmrjax._arrays import in_float64
from cmrjax._progress import Progress
from cmrjax.engine import compiler, geometry, metric
from cmrjax.engine.chains import NoStart, Round
from cmrjax.engine.devices import Place, cores
from cmrjax.engine.kernel import CONTROLS, Request, Run, advance
from cmrjax.engine.schedule import Draws, Schedule

FAILURES = (NoStart, np.linalg.LinAlgError)  # the ways in which one fit can fail, which must not end the others
_PATIENCE = 0.5  # seconds that one call may take before runs are cut into shorter ones
_BRIEF = 0.002  # seconds of work that it takes longer to hand to other threads than to do
_SLOTS = 4  # chains that one call can take in turn


class Job(NamedTuple):
    """A density and the schedule to sample it by."""

    density: Any
    schedule: Schedule


class Stopped(Exception):
    """The user interrupted the fit."""


def sampler(density: Any, place: Place, lanes: int | None = None) -> Any:
    """The compiled kernel for a density."""
    (size,) = density.shape
    slots = _slots(density) if lanes is None else 1
    shapes = [(slots, size + CONTROLS), geometry.packed_shape(density)]
    return compiler.compiled(advance, density, shapes, lanes, place.devices)


def in_threads(job: Job, place: Place, chains: int, bar: Progress) -> Draws:
    """Run a fit's chains on all cores, while the calling thread stays free to notice Ctrl-C."""
    began, count = time.perf_counter(), min(chains, cores())
    with workers(count) as (pool, stop):
        kernel = _results([pool.submit(sampler, job.density, place)], bar, "compiling")[0]
        seconds = time.perf_counter() - began
        runner = _Runner(kernel, job.density, place, stop)

        def perform(plan: Round) -> np.ndarray:
            title = _title(plan)
            if runner.pace * chains * plan.request.length < _BRIEF:
                rows = runner(plan.request)
            else:
                futures = [pool.submit(runner, part) for part in _parts(plan.request, -(-chains // count))]
                rows = np.concatenate(_results(futures, bar, title))
            bar.update(plan.done, title)
            return rows

        draws = _follow(job.schedule, perform)
    return draws._replace(seconds={"compile": seconds} | draws.seconds)


def in_turn(job: Job, place: Place, stop: threading.Event) -> Draws | Exception:
    """Run a fit's chains one after another, for callers that keep the cores busy with other fits."""
    began = time.perf_counter()
    runner = _Runner(sampler(job.density, place), job.density, place, stop)
    seconds = {"compile": time.perf_counter() - began}
    try:
        draws = _follow(job.schedule, lambda plan: runner(plan.request))
        return draws._replace(seconds=seconds | draws.seconds)
    except FAILURES as error:
        return error


def in_lanes(
    jobs: Sequence[Job], place: Place, lanes: int, stop: threading.Event | None = None, bar: Progress | None = None
) -> list[Draws | Exception]:
    """Run fits of one signature together, `lanes` chains to a call. Their data stay on the devices throughout.

    Spare lanes are given nothing to do. A chain's result depends on the number of lanes, but not on its neighbours.
    """
    began = time.perf_counter()
    kernel = sampler(jobs[0].density, place, lanes)
    seconds = {"compile": time.perf_counter() - began}
    plans: list[Any] = [next(job.schedule) for job in jobs]
    runner = _LaneRunner(kernel, jobs, plans[0].request, place, lanes, stop or threading.Event())
    while active := {k: plan for k, plan in enumerate(plans) if isinstance(plan, Round)}:
        runs = runner({k: plan.request for k, plan in active.items()})
        if bar is not None:
            slowest = min(active.values(), key=lambda plan: plan.done)
            bar.update(slowest.done, _title(slowest))
        for k, rows in runs.items():
            try:
                plans[k] = jobs[k].schedule.send(Run.unpacked(rows))
            except StopIteration as end:
                plans[k] = end.value._replace(seconds=seconds | end.value.seconds)
            except FAILURES as error:
                plans[k] = error
    return plans


def in_lanes_aside(jobs: Sequence[Job], place: Place, lanes: int, bar: Progress) -> list[Draws | Exception]:
    """`in_lanes` on a thread of its own, while the calling thread stays free to notice Ctrl-C."""
    with workers(1) as (pool, stop):
        return list(_results([pool.submit(in_lanes, jobs, place, lanes, stop, bar)], bar, None)[0])


@contextmanager
def workers(count: int) -> Iterator[tuple[ThreadPoolExecutor, threading.Event]]:
    """Threads that are told to stop, and are not waited for, when the block ends."""
    pool, stop = ThreadPoolExecutor(count, "cmrjax"), threading.Event()
    try:
        yield pool, stop
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


class _Runner:
    """Carries out requests. Slow ones go in pieces, between which it can stop; the draws are the same either way."""

    def __init__(self, kernel: Any, density: Any, place: Place, stop: threading.Event) -> None:
        self.kernel, self.stop, self.slots = kernel, stop, _slots(density)
        self.pace = _PATIENCE  # the seconds that an iteration last took
        with in_float64():
            self.leaves = jax.device_put(jax.tree.leaves(density), place.devices[0])

    def __call__(self, request: Request) -> np.ndarray:
        if len(request.z) > self.slots:
            return np.concatenate([self(part) for part in _parts(request, self.slots)])
        pieces = [self._piece(request)]
        while (request := request.after(Run.unpacked(pieces[-1]))).length:
            pieces.append(self._piece(request))
        return _joined(pieces)

    def _piece(self, request: Request) -> np.ndarray:
        if self.stop.is_set():
            raise Stopped
        chains, began = len(request.z), time.perf_counter()
        count = min(request.length, max(1, int(_PATIENCE / (chains * self.pace + 1e-9))))
        with in_float64():
            rows = np.asarray(
                self.kernel(self.leaves, request._replace(length=count).packed(self.slots), request.geometry)
            )
        # A call of no iterations takes one gradient, where an iteration before any tuning takes many.
        self.pace = (time.perf_counter() - began) / (chains * (count or 0.05))
        return rows[:chains, : count + 1]


class _LaneRunner:
    """Carries out a request for each of many fits at once, in pieces as `_Runner` does."""

    def __init__(
        self, kernel: Any, jobs: Sequence[Job], like: Request, place: Place, lanes: int, stop: threading.Event
    ) -> None:
        self.kernel, self.stop, self.chains, self.pace = kernel, stop, len(like.z), _PATIENCE
        calls = -(-len(jobs) * self.chains // lanes)
        self.owners = np.resize(np.arange(len(jobs)).repeat(self.chains), (calls, lanes))  # the fit in each lane
        self.geometries = np.stack([like.geometry] * len(jobs))
        leaves, where = [jax.tree.leaves(job.density) for job in jobs], compiler.placement(place.devices)
        with in_float64():
            self.data = [
                jax.device_put([np.stack(lanes) for lanes in zip(*(leaves[k] for k in batch), strict=True)], where)
                for batch in self.owners
            ]

    def __call__(self, requests: dict[int, Request]) -> dict[int, np.ndarray]:
        pieces: dict[int, list[np.ndarray]] = {k: [] for k in requests}
        while requests:
            for k, rows in self._piece(requests).items():
                pieces[k].append(rows)
            rest = {k: request.after(Run.unpacked(pieces[k][-1])) for k, request in requests.items()}
            requests = {k: request for k, request in rest.items() if request.length}
        return {k: _joined(parts) for k, parts in pieces.items()}

    def _piece(self, requests: dict[int, Request]) -> dict[int, np.ndarray]:
        most = max(1, int(_PATIENCE / (self.pace + 1e-9)))
        counts = {k: min(request.length, most) for k, request in requests.items()}
        lanes_of = {k: slice(k * self.chains, (k + 1) * self.chains) for k in requests}
        control = np.zeros((self.owners.size, CONTROLS + self.geometries.shape[2]))
        for k, request in requests.items():
            control[lanes_of[k]] = request._replace(length=counts[k]).packed(self.chains)
            self.geometries[k] = request.geometry
        rows: list[Any] = []
        for batch, data, packed in zip(self.owners, self.data, control.reshape(*self.owners.shape, 1, -1), strict=True):
            if self.stop.is_set():
                raise Stopped
            if not packed.any():
                rows += [None] * len(batch)
                continue
            began = time.perf_counter()
            with in_float64():
                rows += list(np.asarray(self.kernel(data, packed, self.geometries[batch]))[:, 0])
            self.pace = (time.perf_counter() - began) / (max(counts.get(k, 0) for k in batch) or 0.05)
        return {k: np.stack([row[: counts[k] + 1] for row in rows[lanes_of[k]]]) for k in requests}


def _joined(pieces: list[np.ndarray]) -> np.ndarray:
    """Each piece begins with the row that ended the one before."""
    return np.concatenate([pieces[0], *(piece[:, 1:] for piece in pieces[1:])], 1)


def _title(plan: Round) -> str:
    return "sampling" if plan.sampling else "warming up"


def _slots(density: Any) -> int:
    """Sharing a call saves time only for small models, and for large ones would multiply the buffer."""
    return _SLOTS if density.shape[0] <= metric.DENSE_UP_TO else 1


def _parts(request: Request, size: int) -> list[Request]:
    return [request.part(slice(start, start + size)) for start in range(0, len(request.z), size)]


def _follow(schedule: Schedule, perform: Callable[[Round], np.ndarray]) -> Draws:
    try:
        plan = next(schedule)
        while True:
            plan = schedule.send(Run.unpacked(perform(plan)))
    except StopIteration as end:
        return end.value


def _results(futures: list[Future[Any]], bar: Progress, title: str | None) -> list[Any]:
    while wait(futures, timeout=0.1).not_done:
        bar.update(title=title)
    return [future.result() for future in futures]
