"""Run independent tasks in order, here or on an executor."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

from threadpoolctl import threadpool_limits

from carpm.base.errors import CarpmError
from carpm.base.progress import showing, track

T = TypeVar("T")


class Executor(Protocol):
    """A `concurrent.futures.Executor`, or a Dask client."""

    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any: ...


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
    options = {"pure": False} if hasattr(executor, "scheduler_info") else {}
    futures = [executor.submit(_quietly, function, task, **options) for task in tasks]
    try:
        return [future.result() for future in track(futures, description, len(futures))]
    except BaseException:
        for future in futures:
            future.cancel()
        raise


def _quietly(function: Callable[[Any], T], task: Any) -> T:
    # With one BLAS thread, rounding is the same wherever a task runs.
    with showing(False), threadpool_limits(1):
        return function(task)
