"""Three ways to run a batch's jobs. Each yields every job with its outcome as that comes in."""

import contextlib
import logging
import multiprocessing
import signal
from collections import Counter, deque
from collections.abc import Generator, Sequence
from multiprocessing.connection import Connection, wait
from typing import Any, TypeAlias

from rtbf.errors import InputError, RunError
from rtbf.replay.batch import Job, Outcome, run_job

Outcomes: TypeAlias = Generator[tuple[Job, Outcome], None, None]
_ATTEMPTS = 2
_CONNECT_TIMEOUT_S = 10
_CODES_OF_NO_MEMORY = (-9, -6)
"""Killed by the kernel, or aborted by a library."""


def in_turn(jobs: Sequence[Job]) -> Outcomes:
    for job in jobs:
        yield job, run_job(job)


def in_processes(jobs: Sequence[Job], n_processes: int) -> Outcomes:
    """A job whose process dies gets one more try. A standard pool would fail all the others with it."""
    context = multiprocessing.get_context("spawn")
    waiting, attempts = deque(jobs), Counter[Job]()
    processes: dict[Any, Any] = {}
    busy: dict[Any, Job] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < n_processes:
                pipe = next((idle for idle in processes if idle not in busy), None)
                if pipe is None:
                    pipe, far_end = context.Pipe()
                    process = context.Process(target=_serve, args=(far_end,), daemon=True)
                    process.start()
                    processes[pipe] = process
                    far_end.close()
                busy[pipe] = job = waiting.popleft()
                attempts[job] += 1
                with contextlib.suppress(OSError):  # A death shows when the reply is read.
                    pipe.send(job)
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                job = busy.pop(pipe)
                try:
                    outcome = pipe.recv()
                except (EOFError, OSError):
                    (dead := processes.pop(pipe)).join()
                    if attempts[job] < _ATTEMPTS:
                        waiting.append(job)
                        continue
                    cause = ", as happens when memory runs out" * (dead.exitcode in _CODES_OF_NO_MEMORY)
                    outcome = Outcome(error=f"its process died twice, last with code {dead.exitcode}{cause}")
                yield job, outcome
    finally:
        for process in processes.values():
            process.kill()
        for process in processes.values():
            process.join()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with contextlib.suppress(EOFError, OSError):
        while True:
            pipe.send(run_job(pipe.recv()))


def on_cluster(jobs: Sequence[Job], address: str) -> Outcomes:
    """The scheduler gives a dead worker's jobs to the others."""
    try:
        import distributed
        from distributed.comm.addressing import get_address_host_port
    except ImportError:
        raise InputError('--scheduler needs Dask: in rtbf\'s folder, pip install ".[cluster]"') from None
    # Dask logs a traceback for every lost connection; each job's outcome says it in a line.
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        # A client that fails on its address takes 20 s to be collected, so that is checked first.
        get_address_host_port(address)
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler {address}: must look like tcp://127.0.0.1:8786 ({error})") from None
    except OSError as error:
        raise RunError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            logging.getLogger("rtbf").warning("the cluster at %s has no worker yet; waiting", address)
        futures = {client.submit(run_job, job, pure=False): job for job in jobs}
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                outcome = future.result()
            except Exception as error:
                outcome = Outcome(error=f"the cluster gave up on it: {error or type(error).__name__}")
            yield futures[future], outcome
