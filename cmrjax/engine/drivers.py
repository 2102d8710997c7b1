"""Carrying out schedules: a thread per chain, or many chains as the lanes of one vectorised call."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import numpy as np

from cmrjax._progress import Progress
from cmrjax.engine import compiler, metric
from cmrjax.engine.devices import Place, cores
from cmrjax.engine.kernel import BUFFER, CONTROLS, Request, Run, advance
from cmrjax.engine.schedule import Draws, NoStart, Round, Schedule

FAILURES = (NoStart, np.linalg.LinAlgError)  # the ways in which one fit can fail, which must not end the others
_PATIENCE = 0.5  # seconds that one call may take before runs are cut into shorter ones


class Job(NamedTuple):
    """A density and the schedule to sample it by."""

    density: Any
    schedule: Schedule


class Stopped(Exception):
    """The user interrupted the fit."""


def sampler(density: Any, place: Place, lanes: int | None = None) -> Any:
    """The compiled kernel for a density."""
    (size,) = density.shape
    shapes = [(size + CONTROLS,), (size, size) if size <= metric.DENSE_UP_TO else (size,)]
    return compiler.compiled(advance, density, shapes, lanes, place.devices)


def in_threads(job: Job, place: Place, chains: int, bar: Progress) -> Draws:
    """Run a fit with a thread per chain, while the calling thread stays free to notice Ctrl-C."""
    began = time.perf_counter()
    with workers(min(chains, cores())) as (pool, stop):
        kernel = _results([pool.submit(sampler, job.density, place)], bar, "compiling")[0]
        seconds = time.perf_counter() - began
        chain = _Chain(kernel, job.density, place, stop)

        def perform(plan: Round) -> list[Run]:
            title = "sampling" if plan.sampling else "warming up"
            runs = _results([pool.submit(chain, request) for request in plan.requests], bar, title)
            bar.update(plan.done[1])
            return runs

        draws = _follow(job.schedule, perform)
    return draws._replace(seconds={"compile": seconds} | draws.seconds)


def in_turn(job: Job, place: Place, stop: threading.Event) -> Draws | Exception:
    """Run a fit's chains one after another, for callers that keep the cores busy with other fits."""
    chain = _Chain(sampler(job.density, place), job.density, place, stop)
    try:
        return _follow(job.schedule, lambda plan: [chain(request) for request in plan.requests])
    except FAILURES as error:
        return error


def in_lanes(jobs: Sequence[Job], place: Place, lanes: int, bar: Progress | None = None) -> list[Draws | Exception]:
    """Run fits of one signature together, `lanes` chains to a call. Their data stay on the devices throughout.

    Spare lanes are given nothing to do. A chain's result depends on the number of lanes, but not on its neighbours.
    """
    began = time.perf_counter()
    kernel, where = sampler(jobs[0].density, place, lanes), compiler.placement(place.devices)
    seconds = {"compile": time.perf_counter() - began}
    plans: list[Any] = [next(job.schedule) for job in jobs]
    slots = [(k, chain) for k, plan in enumerate(plans) for chain in range(len(plan.requests))]
    batches = [slots[at : at + lanes] for at in range(0, len(slots), lanes)]
    idle, leaves = plans[0].requests[0]._replace(length=0), [jax.tree.leaves(job.density) for job in jobs]
    with jax.enable_x64(True):
        data = [
            jax.device_put(
                [np.stack(each) for each in zip(*(leaves[k] for k, _ in (batch * lanes)[:lanes]), strict=True)], where
            )
            for batch in batches
        ]
        while active := [k for k, plan in enumerate(plans) if isinstance(plan, Round)]:
            runs: dict[int, list[Run]] = {k: [] for k in active}
            for batch, resident in zip(batches, data, strict=True):
                if any(k in runs for k, _ in batch):
                    requests = [plans[k].requests[chain] if k in runs else idle for k, chain in batch]
                    packed = [request.packed() for request in requests + [idle] * (lanes - len(batch))]
                    rows = np.asarray(kernel(resident, *(np.stack(each) for each in zip(*packed, strict=True))))
                    for (k, _), request, own in zip(batch, requests, rows, strict=False):
                        runs.get(k, []).append(Run.unpacked(own, request.length))
            if bar is not None:
                bar.update(min(plans[k].done[1] for k in active))
            for k in active:
                try:
                    plans[k] = jobs[k].schedule.send(runs[k])
                except StopIteration as end:
                    plans[k] = end.value._replace(seconds=seconds | end.value.seconds)
                except FAILURES as error:
                    plans[k] = error
    return plans


@contextmanager
def workers(count: int) -> Iterator[tuple[ThreadPoolExecutor, threading.Event]]:
    """Threads that are told to stop, and are not waited for, when the block ends."""
    pool, stop = ThreadPoolExecutor(count, "cmrjax"), threading.Event()
    try:
        yield pool, stop
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)


class _Chain:
    """Carries out one request. Slow ones go in pieces, between which it can stop; the draws are the same either way."""

    def __init__(self, kernel: Any, density: Any, place: Place, stop: threading.Event) -> None:
        self.kernel, self.stop, self.piece = kernel, stop, BUFFER
        with jax.enable_x64(True):
            self.leaves = jax.device_put(jax.tree.leaves(density), place.devices[0])

    def __call__(self, request: Request) -> Run:
        runs: list[Run] = []
        left = request.length
        while left or not runs:
            if self.stop.is_set():
                raise Stopped
            count, began = min(left, self.piece), time.perf_counter()
            with jax.enable_x64(True):
                rows = np.asarray(self.kernel(self.leaves, *request._replace(length=count).packed()))
            runs.append(Run.unpacked(rows, count))
            self.piece = max(1, int(_PATIENCE * (count or 0.05) / (time.perf_counter() - began)))
            request, left = request.after(runs[-1]), left - count
        return Run.joined(runs)


def _follow(schedule: Schedule, perform: Callable[[Round], list[Run]]) -> Draws:
    try:
        plan = next(schedule)
        while True:
            plan = schedule.send(perform(plan))
    except StopIteration as end:
        return end.value


def _results(futures: list[Future[Any]], bar: Progress, title: str) -> list[Any]:
    while wait(futures, timeout=0.1).not_done:
        bar.update(title=title)
    return [future.result() for future in futures]
