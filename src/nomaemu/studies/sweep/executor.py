"""Runs tasks on Dask: a cluster of the local cores, or the user's own."""

import contextlib
import itertools
import logging
import sys
import time
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from importlib import metadata
from typing import Any, NamedTuple

import dask
import distributed

from nomaemu.scenarios.base import ScenarioError
from nomaemu.scenarios.bundle import Bundle
from nomaemu.studies.sweep.task import Outcome, failure, run_point
from nomaemu.transport import streams
from nomaemu.transport.machine import usable_cores
from nomaemu.version import __version__

CONNECT_S = 15
NO_WORKER_S = 120
_POLL_S = 2
_TASKS_PER_THREAD = 4
_KILLS_WORKERS = "it killed every worker that tried it; it may need more memory"


class Task(NamedTuple):
    """`files` hold the scenario, and `solve` is the p to solve at if it is not to be run."""

    key: str
    files: Bundle
    solve: str | None


class ClusterError(RuntimeError):
    """The cluster is gone. What had finished is kept."""


def local_workers(workers: int | None) -> int:
    return workers or usable_cores()


@contextlib.contextmanager
def _without_main_script() -> Iterator[None]:
    """A spawned worker would run the caller's script again, and needs nothing from it."""
    main = vars(sys.modules["__main__"])
    kept: dict[str, Any] = {name: main[name] for name in ("__spec__", "__file__") if name in main}
    main.update(dict.fromkeys(kept))
    try:
        yield
    finally:
        main.update(kept)


@contextlib.contextmanager
def _connect(scheduler: str | None, workers: int) -> Iterator[Any]:
    # Dask's own log would only repeat, at length, what the tables record.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    with contextlib.ExitStack() as stack:
        settings = {
            "distributed.comm.timeouts.connect": CONNECT_S,
            # Otherwise a local cluster gives up a worker that is slow to return from a death.
            "distributed.deploy.lost-worker-timeout": "1000h",
            # Dask blames a death on every task that the worker held. We try those again, alone.
            "distributed.scheduler.allowed-failures": 0,
        }
        stack.enter_context(dask.config.set(settings))
        target: Any = scheduler
        if scheduler is None:
            stack.enter_context(_without_main_script())
            target = stack.enter_context(
                distributed.LocalCluster(
                    n_workers=workers,
                    threads_per_worker=1,
                    host="127.0.0.1",
                    dashboard_address=None,
                    scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
                    memory_limit=0,
                    preload=[streams.__name__],
                    silence_logs=logging.CRITICAL,
                )
            )
        try:
            client = distributed.Client(target, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ScenarioError(
                f"--scheduler {scheduler}: cannot connect ({str(error)[:100]}). Start one with "
                "`dask scheduler`, or leave the option out to use this machine."
            ) from None
        yield stack.enter_context(client)


def _check_workers(client: Any) -> None:
    # A function of the standard library travels by name, so a worker on any Python can call it.
    for address, answer in client.run(metadata.version, "nomaemu", on_error="return").items():
        found = None if isinstance(answer, BaseException) else answer
        if found != __version__ and not isinstance(answer, OSError):
            raise ScenarioError(
                f"the worker at {address} has nomaemu {found or 'missing'}, and this is "
                f"{__version__}. Install the same release on every worker."
            )


def _outcome(future: Any) -> Outcome | None:
    """None if the task's worker died."""
    try:
        outcome: Outcome = future.result()
    except distributed.KilledWorker:
        return None
    except Exception as error:
        if future.status != "error":
            raise ClusterError(f"the cluster dropped a run ({type(error).__name__})") from None
        return failure(f"{type(error).__name__}: {error}")
    return outcome


def execute(
    tasks: Iterable[Task],
    keep: list[str],
    scheduler: str | None,
    workers: int,
) -> Generator[tuple[str, Outcome], None, None]:
    """Yields each task's key and outcome as it ends.

    The tasks of a worker that died run again at the end, one at a time, so that only the one
    which kills workers fails.
    """
    waiting = iter(tasks)
    suspects: deque[Task] = deque()
    with _connect(scheduler, workers) as client:
        try:
            if scheduler is not None:
                _check_workers(client)
            running: dict[Any, Task] = {}
            alone = False
            staffed_s = time.monotonic()
            while True:
                if client.status != "running":
                    raise ClusterError("the scheduler is gone")
                if threads := sum(client.nthreads().values()):
                    staffed_s = time.monotonic()
                elif time.monotonic() - staffed_s > NO_WORKER_S:
                    raise ClusterError(f"the scheduler has had no worker for {NO_WORKER_S} s")
                room = max(_TASKS_PER_THREAD * max(threads, 1) - len(running), 0)
                starting = list(itertools.islice(waiting, room))
                if suspects and not (starting or running):
                    starting, alone = [suspects.popleft()], True
                for task in starting:
                    future = client.submit(run_point, task.files, keep, task.solve, pure=False)
                    running[future] = task
                if not running:
                    return
                with contextlib.suppress(TimeoutError), client.as_current():
                    distributed.wait(list(running), _POLL_S, "FIRST_COMPLETED")
                for future in [future for future in running if future.done()]:
                    task, outcome = running.pop(future), _outcome(future)
                    if outcome is None and not alone:
                        suspects.append(task)
                    else:
                        yield task.key, outcome or failure(_KILLS_WORKERS)
        except (OSError, ClusterError, distributed.CancelledError) as error:
            raise ClusterError(
                f"{error}. The finished runs are kept: repeat the command to resume."
            ) from None
