"""One way to run many independent tasks: in-process when small, through joblib otherwise."""

import os
import sys
import time
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

#: Work expected to end sooner than this is not worth the start of worker processes.
SMALL_JOB_SECONDS = 3.0
_PROBE_SECONDS = 0.25
_BATCH_SECONDS = 0.5
#: Whether a bar already shows the progress of the work that this step is part of.
_UNDER_A_BAR = ContextVar("under a bar", default=False)


def _quiet() -> bool:
    return _UNDER_A_BAR.get() or bool(os.environ.get("BAYES_PANEL_SENS_QUIET"))


def announce(message: str) -> None:
    """Say on stderr what a long step is doing."""
    if not _quiet():
        print(message, file=sys.stderr, flush=True)


def progress_bar(label: str, total: int, initial: int = 0, delay: float = 1.0) -> Any:
    """A bar on stderr that appears only once the step has taken ``delay`` seconds."""
    from tqdm import tqdm

    return tqdm(
        desc=label,
        total=total,
        initial=initial,
        delay=delay,
        leave=False,
        disable=_quiet(),
        mininterval=0.2 if sys.stderr.isatty() else 5.0,
    )


def check_jobs(n_jobs: int | None) -> None:
    if n_jobs is not None and (not isinstance(n_jobs, int) or n_jobs == 0):
        raise ValueError(f"n_jobs={n_jobs!r} must be a number of workers, or -1 for all cores.")


def _run_batch(task: Callable[[T], R], items: Sequence[T]) -> list[R]:
    return [task(item) for item in items]


def _on_workers(task: Callable[[T], R], batches: Sequence[Sequence[T]], n_jobs: int | None) -> Any:
    """The batches' results in order: as they end, if joblib's backend can give them so."""
    import joblib

    try:
        workers = joblib.Parallel(n_jobs=n_jobs, return_as="generator", batch_size=1)
    except ValueError:  # the multiprocessing backend returns only whole lists
        workers = joblib.Parallel(n_jobs=n_jobs, batch_size=1)
    return workers(joblib.delayed(_run_batch)(task, batch) for batch in batches)


def run_tasks(
    task: Callable[[T], R], items: Sequence[T], *, label: str, n_jobs: int | None = None
) -> list[R]:
    """Apply ``task`` to each item and return the results in order.

    The first items run here and are timed. The rest go to joblib if they would take longer
    than ``SMALL_JOB_SECONDS``; ``n_jobs=None`` follows ``joblib.parallel_config``. A task
    must draw its random numbers from its item alone, so that results do not depend on
    where it ran.
    """
    check_jobs(n_jobs)
    results: list[R] = []
    start = time.perf_counter()
    for item in items:
        results.append(task(item))
        if time.perf_counter() - start > _PROBE_SECONDS:
            break
    rest = items[len(results) :]
    if not len(rest):
        return results

    each = (time.perf_counter() - start) / len(results)
    size = max(1, int(_BATCH_SECONDS / each))
    batches = [rest[at : at + size] for at in range(0, len(rest), size)]
    with progress_bar(label, len(items), len(results)) as bar:
        if n_jobs == 1 or each * len(rest) < SMALL_JOB_SECONDS:
            finished = (_run_batch(task, batch) for batch in batches)
        else:
            finished = _on_workers(task, batches, n_jobs)
        for part in finished:
            results += part
            bar.update(len(part))
    return results


def _under_a_bar(task: Callable[[T], R], item: T) -> R:
    token = _UNDER_A_BAR.set(True)
    try:
        return task(item)
    finally:
        _UNDER_A_BAR.reset(token)


def run_long_tasks(
    task: Callable[[T], R], items: Sequence[T], *, label: str, n_jobs: int | None = None
) -> list[R]:
    """``run_tasks`` for a few long ones: none is timed first, and their own steps show no bars."""
    results: list[R] = []
    with progress_bar(label, len(items), delay=0) as bar:
        for part in _on_workers(partial(_under_a_bar, task), [[each] for each in items], n_jobs):
            results += part
            bar.update()
    return results
