"""Spreading kernel calls, which release the GIL, over cores."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

Tasks = Sequence[Callable[[], object]]
Run = Callable[[Tasks], None]
"""Calls every task, and returns when all are done."""


def run_in_turn(tasks: Tasks) -> None:
    for task in tasks:
        task()


def make_runner(threads: int) -> Run:
    """Return a function that calls its tasks on `threads` threads, the caller's among them."""
    if threads == 1:
        return run_in_turn
    pool = ThreadPoolExecutor(threads - 1, thread_name_prefix="rtbf-dsp")

    def run(tasks: Tasks) -> None:
        others = [pool.submit(run_in_turn, tasks[i::threads]) for i in range(1, min(threads, len(tasks)))]
        try:
            run_in_turn(tasks[::threads])
        finally:
            for other in others:
                other.result()

    return run
