"""Where a sweep's cases run: this machine's cores, or a Dask cluster.

Both yield (index, row, final) as cases end. A row is not final if its process died, so that a
resumed sweep tries it again.
"""

import multiprocessing
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Generator, Mapping
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import TypeAlias

from cipherloop_core.errors import InfeasibleError, InputError
from scenarios.sweeps.cases import Case, Row, failed, run_case

Results: TypeAlias = Generator[tuple[int, Row, bool], None, None]

_CONNECT_S = 10
_NO_WORKER_S = 60
# A larger pool is refused there, as it waits on at most 63 handles.
_MOST_ON_WINDOWS = 61


def on_local_cores(cases: Mapping[int, Case], jobs: int | None) -> Results:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    left, most = dict(cases), _MOST_ON_WINDOWS if sys.platform == "win32" else len(cases)
    while left:
        with suppress(BrokenProcessPool):
            yield from _in_pool(left, min(jobs or cores or 1, len(left), most))
        if left:
            # A process died, and took the pool with it. The next case runs alone, to show whether
            # it was the cause.
            index = min(left)
            try:
                yield from _in_pool({index: left.pop(index)}, 1)
            except BrokenProcessPool:
                yield index, failed("its process died, perhaps for lack of memory"), False


def on_cluster(cases: Mapping[int, Case], address: str) -> Results:
    try:
        import distributed
    except ImportError:
        raise InputError("a scheduler needs Dask. Run: pip install 'dask[distributed]'") from None
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise InfeasibleError(
            f"cannot reach a Dask scheduler at {address}: {error}. Start one, or drop --scheduler."
        ) from None
    with client:
        futures = {client.submit(run_case, case, pure=False): i for i, case in cases.items()}
        staffed_at = time.monotonic()
        while futures:
            time.sleep(0.2)
            if client.status == "running" and client.scheduler_info()["workers"]:
                staffed_at = time.monotonic()
            elif client.status != "running" or time.monotonic() - staffed_at > _NO_WORKER_S:
                raise InfeasibleError(
                    f"the cluster at {address} has gone, or has no workers. Start it, and run the "
                    "sweep again: it resumes."
                )
            # A result that was lost with its worker is pending again, and is computed anew.
            for future in [future for future in futures if future.done()]:
                try:
                    outcome = future.result(timeout=1), True
                except TimeoutError:
                    continue
                except Exception as error:  # Whatever happened on the worker, the row says so.
                    outcome = failed(f"{type(error).__name__}: {error}"), False
                yield futures.pop(future), *outcome


def _in_pool(left: dict[int, Case], workers: int) -> Results:
    """Removes each case from `left` as it ends."""
    others = set(multiprocessing.active_children())
    # A process that is ended cannot remove what it unpacked, such as an FMU.
    scratch = tempfile.TemporaryDirectory(prefix="cipherloop-sweep-", ignore_cleanup_errors=True)
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (scratch.name,))
    try:
        futures = {pool.submit(run_case, case): index for index, case in left.items()}
        for future in as_completed(futures):
            error = future.exception()
            if isinstance(error, BrokenProcessPool):
                raise error
            del left[futures[future]]
            row = failed(f"{type(error).__name__}: {error}") if error else future.result()
            yield futures[future], row, error is None
    finally:
        for process in set(multiprocessing.active_children()) - others if left else ():
            process.terminate()
        pool.shutdown(cancel_futures=True)
        scratch.cleanup()


def _start_worker(scratch: str) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    tempfile.tempdir = scratch
    parent = multiprocessing.parent_process()
    assert parent is not None

    def follow() -> None:
        parent.join()
        os._exit(1)

    threading.Thread(target=follow, daemon=True).start()
