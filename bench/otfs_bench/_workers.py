"""Where a sweep's chunks run: this process, local processes or a Dask cluster."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager

from otfs_runtime import OtfsError
from otfs_runtime._errors import check_count, require


@contextmanager
def executor(workers: int | None, scheduler: str | None) -> Iterator[tuple[Executor, int]]:
    """An executor and how many tasks it runs at once; by default, a process a core."""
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
            yield client.get_executor(pure=False), max(sum(client.nthreads().values()), 1)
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
        yield pool, workers
    except BrokenProcessPool as error:
        raise OtfsError("a worker process died; run the same command again to resume") from error
    finally:
        pool.shutdown(cancel_futures=True)


def _start_worker() -> None:
    """Leave Ctrl-C to the parent, and end if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent is not None
        parent.join()
        os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()
