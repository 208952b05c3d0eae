"""Run many independent cases on any executor, with progress, and resume after an interruption."""

import hashlib
import json
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from .. import __version__
from ..support.executors import finished_cases, local_executor
from ..support.files import PathLike, make_folder, plain, write_json


def _identity(function: Callable[..., Any]) -> list[Any]:
    """Its module, its name, and whatever is bound into it, so that a checkpoint serves no other function."""
    if isinstance(function, partial):
        return [*_identity(function.func), plain(function.args), plain(function.keywords)]
    if hasattr(function, "__qualname__"):
        return [function.__module__, function.__qualname__]
    return [type(function).__module__, type(function).__qualname__, plain(getattr(function, "__dict__", {}))]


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
