"""Carrying out many independent tasks: on this machine's cores, or on a Dask cluster.

Work starts in threads, which cost nothing to start but share one Python. If much is left once its pace is known,
a process for each core takes over. A task's result does not depend on where it ran.
"""

import os
import pickle
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent import futures
from contextlib import ExitStack, suppress
from statistics import median
from typing import Any

import jax

from cmrjax._errors import InputError
from cmrjax.engine import devices, drivers

Work = Callable[[Any, threading.Event], Any]  # takes a task, and an event that says to stop; it must pickle

_WORTH_PROCESSES = 10.0  # seconds of work left; a process needs a few to import and to load compiled code
_CHUNK = 0.5  # seconds of work that are handed over at once
_MOST_PROCESSES = 32  # each takes about 400 MB
_TICK = 0.25


def check_client(client: Any) -> None:
    """Refuse anything but None or a Dask client."""
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError("client must be a dask.distributed.Client. Dask comes with the cmrjax[dask] extra.")


def as_finished(work: Work, tasks: Sequence[Any], client: Any, on_gpu: bool) -> Iterator[list[Any]]:
    """The results, a few at a time. It yields none now and then, so that a progress bar keeps moving."""
    if client is not None:
        return _on_cluster(work, tasks, client)
    return _Here(work, tasks, cores=1 if on_gpu else devices.cores()).run()


def _in_chunk(work: Work, tasks: list[Any], stop: threading.Event | None = None) -> tuple[list[Any], float]:
    """The results, and the seconds that one took."""
    began, stop = time.perf_counter(), stop or threading.Event()
    return [work(task, stop) for task in tasks], (time.perf_counter() - began) / len(tasks)


class _Here:
    def __init__(self, work: Work, tasks: Sequence[Any], cores: int) -> None:
        self.work, self.waiting, self.cores = work, deque(tasks), cores
        wanted = cores > 1 and os.environ.get("CMRJAX_PROCESSES") != "off"
        self.helpers = min(cores, _MOST_PROCESSES) if wanted else 0
        self.paces: deque[float] = deque(maxlen=50)
        self.in_threads: set[futures.Future[Any]] = set()
        self.in_processes: dict[futures.Future[Any], list[Any]] = {}
        self.processes: Any = None
        self.answered = False  # whether a process has returned anything

    def run(self) -> Iterator[list[Any]]:
        with ExitStack() as stack:
            threads, stop = stack.enter_context(drivers.workers(self.cores))
            while self.waiting or self.in_threads or self.in_processes:
                if self.processes is None and self._is_long():
                    self.processes = _start_processes(self.helpers, stack)
                while self.waiting and len(self.in_threads) < self._room():
                    self.in_threads.add(threads.submit(_in_chunk, self.work, self._chunk(), stop))
                while self.processes is not None and self.waiting and len(self.in_processes) < self._depth():
                    self._hand_over(self._chunk())
                done, _ = futures.wait([*self.in_threads, *self.in_processes], _TICK, futures.FIRST_COMPLETED)
                yield [result for future in done for result in self._collect(future)]

    def _is_long(self) -> bool:
        """The first tasks compile, so they say nothing of the pace."""
        known = self.helpers > 0 and len(self.paces) > 2 * self.cores
        return known and median(self.paces) * len(self.waiting) / self.cores > _WORTH_PROCESSES

    def _room(self) -> int:
        """The tasks that threads may hold. One thread works on until the processes have proved that they can."""
        if self.processes is None:
            return 2 * self.cores
        return max(self.cores - self.helpers, 0 if self.answered else 1)

    def _depth(self) -> int:
        """A process gets its next chunk ahead of time, unless that could leave others idle at the end."""
        return self.helpers * (2 if len(self.waiting) > 2 * self.cores else 1)

    def _chunk(self) -> list[Any]:
        size = (
            1
            if self.processes is None
            else min(int(_CHUNK / median(self.paces)), len(self.waiting) // (4 * self.cores))
        )
        return [self.waiting.popleft() for _ in range(max(size, 1))]

    def _hand_over(self, chunk: list[Any]) -> None:
        try:
            self.in_processes[self.processes.submit(_in_chunk, self.work, chunk)] = chunk
        except (OSError, RuntimeError):
            self._take_back(chunk)

    def _take_back(self, chunk: list[Any]) -> None:
        """Whatever went wrong in a process, the threads go on. A fault of the work itself will show there."""
        self.waiting.extendleft(chunk)
        self.processes, self.helpers = None, 0

    def _collect(self, future: futures.Future[Any]) -> list[Any]:
        self.in_threads.discard(future)
        if (chunk := self.in_processes.pop(future, None)) is not None and future.exception() is not None:
            self._take_back(chunk)
            return []
        self.answered = self.answered or chunk is not None
        results, pace = future.result()
        self.paces.append(pace)
        return list(results)


def _start_processes(count: int, stack: ExitStack) -> Any:
    """Unlike Python's own, loky's processes do not run the user's script again, so it needs no __main__ guard."""
    from loky import ProcessPoolExecutor

    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    environment = one_thread | {"JAX_PLATFORMS": "cpu"}
    processes = ProcessPoolExecutor(count, timeout=30, initializer=_keep_to_one_thread, env=environment)
    stack.callback(processes.shutdown, kill_workers=True)
    return processes


def _keep_to_one_thread() -> None:
    """JAX hands each call to another thread, which is slow to wake when every core is busy."""
    with suppress(AttributeError):  # a JAX without this option
        jax.config.update("jax_cpu_enable_async_dispatch", False)


def _on_cluster(work: Work, tasks: Sequence[Any], client: Any) -> Iterator[list[Any]]:
    """Dask runs a lost worker's tasks again elsewhere. Its executor makes its futures behave as Python's."""
    import cloudpickle

    executor, packed = client.get_executor(pure=False), cloudpickle.dumps(work)
    waiting, running = deque(tasks), set[Any]()
    try:
        while waiting or running:
            for _ in range(min(4 + 2 * sum(client.nthreads().values()) - len(running), len(waiting))):
                running.add(executor.submit(_on_worker, packed, waiting.popleft()))
            done, running = futures.wait(running, _TICK, futures.FIRST_COMPLETED)
            yield [future.result() for future in done]
    finally:
        executor.shutdown(wait=False)


def _on_worker(packed: bytes, task: Any) -> Any:
    """JAX takes 75% of a card when it starts, unless told otherwise. Unpacking the work may start it."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    return pickle.loads(packed)(task, threading.Event())
