"""Run independent tasks in order, here or on an executor."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol, Self, TypeVar

import joblib
import numpy as np
from threadpoolctl import threadpool_limits

from carpm.base.errors import CarpmError
from carpm.base.progress import hide_bars, showing, track
from carpm.base.types import Array

T = TypeVar("T")
PAGE, PAGES_A_TURN = 4096, 512  # NumPy releases the interpreter's lock for over 500 values
_this_thread = threading.local()


class Executor(Protocol):
    """A `concurrent.futures.Executor`, or a Dask client."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any: ...


class Workers:
    """Threads for batch after batch of tasks, or an executor in their place. On leaving, running tasks are stopped."""

    def __init__(self, threads: int, executor: Executor | None = None) -> None:
        self.threads, self.executor, self._sent = threads, executor, dict[Any, Any]()

    def __enter__(self) -> Self:
        _reuse_freed_memory()
        self._stack, stop = ExitStack(), threading.Event()
        self._stack.enter_context(threadpool_limits(1))
        self._pool = ThreadPoolExecutor(self.threads, initializer=_start_thread, initargs=(stop,))
        self._stack.callback(self._pool.shutdown, cancel_futures=True)
        self._stack.callback(stop.set)
        self._stack.callback(self._sent.clear)
        return self

    def __exit__(self, *error: object) -> None:
        self._stack.close()

    def map(self, function: Callable[[Any], T], tasks: Sequence[Any], description: str) -> Iterator[T]:
        """A function goes to a cluster only once, so it should hold whatever large data its tasks share."""
        if self.executor is None:
            return self.map_here(function, tasks, description)
        if function not in self._sent:
            is_dask = _is_dask(self.executor)
            # Unlike scattered data, a task's result is made again if its worker dies.
            self._sent[function] = self.executor.submit(_itself, function, pure=False) if is_dask else function
        return iter(_submitted(self._sent[function], tasks, self.executor, description))

    def map_here(self, function: Callable[[Any], T], tasks: Sequence[Any], description: str) -> Iterator[T]:
        """In this process. Results come in order, and only a few wait at a time."""
        if self.threads == 1 or len(tasks) == 1:
            yield from map(function, track(tasks, description, len(tasks)))
            return
        ahead = 2 * self.threads
        futures = deque(self._pool.submit(function, task) for task in tasks[:ahead])
        for i in track(range(len(tasks)), description, len(tasks)):
            result = futures.popleft().result()
            futures.extend(self._pool.submit(function, task) for task in tasks[i + ahead : i + ahead + 1])
            yield result

    @contextmanager
    def touching(self, empty_arrays: Iterable[Array]) -> Iterator[None]:
        """During the block, a thread that has no task writes to the pages of arrays that are to be filled later.

        The system clears each page when it is first written to, which on a virtual machine can take seconds a gigabyte.
        """
        firsts = (values.reshape(-1).view("uint8")[::PAGE] for values in empty_arrays if self.threads > 1)
        runs = (pages[start:][:PAGES_A_TURN] for pages in firsts for start in range(0, len(pages), PAGES_A_TURN))
        is_over, lock = threading.Event(), threading.Lock()

        def take_turn() -> None:
            with lock:
                if not is_over.is_set() and (run := next(runs, None)) is not None:
                    run.fill(0)
                    self._pool.submit(take_turn)

        self._pool.submit(take_turn)
        try:
            yield
        finally:
            is_over.set()
            with lock:  # waits for the last write, which later would spoil a value
                runs.close()


def _reuse_freed_memory() -> None:
    """glibc keeps up to twice the largest block that it has seen freed, if that is under 32 MiB (mallopt(3)).

    It returns the rest to the system, and each task would then pay to touch its temporary arrays afresh.
    """
    np.empty(31 * 2**20, "uint8")


def _start_thread(stop: threading.Event) -> None:
    _this_thread.stop = stop
    hide_bars()


def checkpoint() -> None:
    """End a task whose `Workers` have been left, as on Ctrl-C, which reaches only the main thread."""
    if hasattr(_this_thread, "stop") and _this_thread.stop.is_set():
        raise CancelledError


def usable_cores() -> int:
    """How many this process may run on, by its affinity and by its container's quota."""
    return joblib.cpu_count()


def run_tasks(
    function: Callable[[Any], T], tasks: Sequence[Any], executor: Executor | None, description: str
) -> list[T]:
    """Apply `function` to each task. Tasks carry their own seeds, so a rerun gives the same result."""
    with threadpool_limits(1):  # also undoes what the tasks of a thread pool leave behind
        if executor is None:
            return [_quietly(function, task) for task in track(tasks, description, len(tasks))]
        return _submitted(function, tasks, executor, description)


def _submitted(function: Callable[[Any], T], tasks: Sequence[Any], executor: Executor, description: str) -> list[T]:
    if not hasattr(executor, "submit"):
        raise CarpmError(f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}.")
    # A Dask client hashes its arguments unless it is told not to.
    options = {"pure": False} if _is_dask(executor) else {}
    futures = [executor.submit(_quietly, function, task, **options) for task in tasks]
    try:
        return [future.result() for future in track(futures, description, len(futures))]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _is_dask(executor: Executor) -> bool:
    return hasattr(executor, "scheduler_info")


def _itself(value: T) -> T:
    return value


def _quietly(function: Callable[[Any], T], task: Any) -> T:
    # With one BLAS thread, rounding is the same wherever a task runs.
    with showing(False), threadpool_limits(1):
        return function(task)
