"""Run many independent cases on any executor, with progress, and resume after an interruption."""

import hashlib
import json
import multiprocessing
import signal
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from .. import __version__
from ..errors import InputError
from ..support.arrays import as_count
from ..support.files import PathLike, make_folder, plain, write_json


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


def _identity(function: Callable[..., Any]) -> list[Any]:
    """Its module, its name, and whatever is bound into it, so that a checkpoint serves no other function."""
    if isinstance(function, partial):
        return [*_identity(function.func), plain(function.args), plain(function.keywords)]
    if hasattr(function, "__qualname__"):
        return [function.__module__, function.__qualname__]
    return [type(function).__module__, type(function).__qualname__, plain(getattr(function, "__dict__", {}))]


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


def run_study(
    function: Callable[..., Any],
    cases: Sequence[Mapping[str, Any]],
    *,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = False,
) -> list[Any]:
    """`function(**case)` for each case, in their order, on `executor` or else on local processes.

    The function is importable, takes its seed from its case, and takes and returns what JSON can hold.
    With a `checkpoint` folder each result is stored as it arrives, and a later call runs only the rest.

    Example:
        >>> from concurrent.futures import ThreadPoolExecutor
        >>> run_study(pow, [{"base": 2, "exp": 3}, {"base": 3, "exp": 2}], executor=ThreadPoolExecutor(1))
        [8, 9]
    """
    results: dict[int, Any] = {}
    paths: dict[int, Path] = {}
    if checkpoint is not None:
        folder = make_folder(checkpoint)
        for index, case in enumerate(cases):
            key = json.dumps([__version__, *_identity(function), plain(case)], sort_keys=True, default=repr)
            paths[index] = folder / f"{hashlib.sha256(key.encode()).hexdigest()[:24]}.json"
            with suppress(FileNotFoundError, ValueError):  # a damaged file is simply computed again
                results[index] = json.loads(paths[index].read_bytes())
    with ExitStack() as stack:
        bar = stack.enter_context(
            tqdm(
                total=len(cases), initial=len(results), disable=None if progress else True, desc=_identity(function)[1]
            )
        )
        pool = executor or stack.enter_context(local_executor())
        left = {index: case for index, case in enumerate(cases) if index not in results}
        for index, result in stack.enter_context(closing(finished_cases(function, left, pool))):
            results[index] = plain(result)
            if paths:
                write_json(paths[index], results[index])
            bar.update()
    return [results[index] for index in range(len(cases))]
