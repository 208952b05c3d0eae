"""Run independent cases here, on local processes or on Dask."""

import multiprocessing
import signal
from collections.abc import Callable, Generator, Iterator, Mapping
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from ..errors import InputError
from .arrays import as_count


def _run_case(function: Callable[..., Any], case: Mapping[str, Any]) -> Any:
    with threadpool_limits(1):  # the same sums in the same order, however many workers share the machine
        return function(**case)


def finished_cases(
    function: Callable[..., Any], cases: Mapping[int, Mapping[str, Any]], executor: Executor | None
) -> Generator[tuple[int, Any], None, None]:
    """Each case's number and result, as they arrive. With no executor they are run here, in turn."""
    if executor is None:
        yield from ((index, _run_case(function, case)) for index, case in cases.items())
        return
    executor = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor  # a Dask client
    futures = {executor.submit(_run_case, function, case): index for index, case in cases.items()}
    try:
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        for future in futures:
            future.cancel()


def _leave_interrupts_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def local_executor(workers: int | None = None) -> Executor:
    """Spawned processes. Threads would only take turns: Pyomo solves one model at a time in a process."""
    count = None if workers is None else as_count(workers, "workers")
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _leave_interrupts_to_parent)


@contextmanager
def dask_executor(address: str, workers: int | None = None) -> Iterator[Executor]:
    """A scheduler's address, or "local" for a new cluster here. Each worker should have one thread."""
    try:
        from distributed import Client, LocalCluster
    except ImportError:
        raise InputError('Dask is not installed; run `pip install "dask[distributed]"` (the dask extra)') from None
    with ExitStack() as stack:
        if address == "local":
            address = stack.enter_context(LocalCluster(n_workers=workers, threads_per_worker=1, dashboard_address=None))
        try:
            client = stack.enter_context(Client(address))
        except (OSError, ValueError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {address}: {error}") from None
        yield client.get_executor(pure=False)
