"""Where a sweep's chunks run: this process, local processes or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from typing import Any, NamedTuple

from otfs_runtime import OtfsError
from otfs_runtime.internal import check_count, require

_POLL_SECONDS, _PATIENCE_SECONDS = 2.0, 30.0
_RESUME = "run the same command again to resume"


class Pool(NamedTuple):
    """An executor, how many tasks it runs at once, and a check that raises if it never will."""

    executor: Executor
    slots: int
    check: Callable[[], None] = lambda: None


@contextmanager
def executor(workers: int | None, scheduler: str | None) -> Iterator[Pool]:
    """By default, a process a core."""
    if scheduler is not None:
        if workers is not None:
            raise OtfsError(
                "workers: a Dask cluster has its own; give workers or scheduler, not both"
            )
        distributed = require("distributed", "bench", "a sweep on a cluster")
        try:
            client = distributed.Client(scheduler, timeout=10, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OtfsError(f"scheduler: cannot reach {scheduler}: {error}") from error
        with client:
            try:
                slots = max(sum(client.nthreads().values()), 1)
                yield Pool(client.get_executor(pure=False), slots, _ClusterWatch(client, scheduler))
            except distributed.KilledWorker as error:
                raise OtfsError(f"the workers of {scheduler} keep dying; {_RESUME}") from error
            except Exception as error:
                if client.status == "running" and not isinstance(error, CancelledError | OSError):
                    raise
                raise OtfsError(f"scheduler: lost {scheduler}; {_RESUME}") from error
        return
    if workers is None:
        usable = getattr(os, "sched_getaffinity", None)
        workers = len(usable(0)) if usable else os.cpu_count() or 1
    check_count("workers", workers, 1, 1024)
    context = multiprocessing.get_context("spawn")
    pool = (
        ThreadPoolExecutor(1)
        if workers == 1
        else ProcessPoolExecutor(workers, context, _start_worker)
    )
    try:
        yield Pool(pool, workers)
    except BrokenProcessPool as error:
        raise OtfsError(f"a worker process died; {_RESUME}") from error
    finally:
        pool.shutdown(cancel_futures=True)


class _ClusterWatch:
    """Dask holds tasks for ever while it has no workers. A restarted one gets some time to join."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._polled = time.monotonic()
        self._empty_since: float | None = None

    def __call__(self) -> None:
        if self._client.status != "running":
            raise CancelledError
        if (now := time.monotonic()) < self._polled + _POLL_SECONDS:
            return
        self._polled = now
        if self._client.nthreads():
            self._empty_since = None
        elif self._empty_since is None:
            self._empty_since = now
            warnings.warn(
                f"{self._address} has no workers; waiting {_PATIENCE_SECONDS:g} s for one",
                stacklevel=2,
            )
        elif now > self._empty_since + _PATIENCE_SECONDS:
            raise OtfsError(f"scheduler: {self._address} has no workers; start some, and {_RESUME}")


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and end if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
