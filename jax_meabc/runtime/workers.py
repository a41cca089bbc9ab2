"""Make a list of calls to a Python function: in turn, on processes, or on any executor."""

import concurrent.futures
import math
import os
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

POLL_SECONDS = 0.05
IDLE_SECONDS = 300  # after which a worker process ends


class Failure(NamedTuple):
    """In place of an output."""

    error: BaseException


Outcomes = Generator[tuple[int, Any], None, None]


class Halt:
    """Why evaluation is to end: an exception, Ctrl-C, or the clock."""

    def __init__(self) -> None:
        self.error: BaseException | None = None
        self.deadline = math.inf

    def is_urgent(self) -> bool:
        """Whether calls that are under way are not worth waiting for."""
        return isinstance(self.error, KeyboardInterrupt) or time.monotonic() >= self.deadline

    def is_due(self) -> bool:
        return self.error is not None or time.monotonic() >= self.deadline


def _in_turn(fn: Callable[..., Any], calls: Sequence[Any], halt: Halt) -> Outcomes:
    for number, inputs in enumerate(calls):
        if halt.is_due():
            return
        try:
            output = fn(*inputs)
        except Exception as error:
            output = Failure(error)
        yield number, output


def _on_executor(
    executor: Any, fn: Callable[..., Any], calls: Sequence[Any], halt: Halt, owned: bool = False
) -> Outcomes:
    busy: dict[concurrent.futures.Future[Any], int] = {}
    try:
        for number, inputs in enumerate(calls):
            try:
                busy[executor.submit(fn, *inputs)] = number
            except concurrent.futures.BrokenExecutor as broken:
                yield number, Failure(broken)
        while busy and not halt.is_urgent():
            done, _ = concurrent.futures.wait(busy, POLL_SECONDS, "FIRST_COMPLETED")
            for future in sorted(done, key=busy.__getitem__):
                error = future.exception()
                yield busy.pop(future), future.result() if error is None else Failure(error)
            if halt.is_due():  # what has begun is paid for
                busy = {future: number for future, number in busy.items() if not future.cancel()}
    finally:
        if busy and owned:
            executor.shutdown(wait=True, kill_workers=True)
        for future in busy:
            future.cancel()


def _on_processes(count: int, fn: Callable[..., Any], calls: Sequence[Any], halt: Halt) -> Outcomes:
    """Loky starts its workers afresh, never by forking, and can send them a `lambda`."""
    from loky import get_reusable_executor

    def attempt(some: Sequence[Any]) -> Outcomes:
        pool = get_reusable_executor(count, timeout=IDLE_SECONDS)
        return _on_executor(pool, fn, some, halt, owned=True)

    suspects = []
    for number, output in attempt(calls):
        if isinstance(output, Failure) and isinstance(
            output.error, concurrent.futures.BrokenExecutor
        ):
            suspects.append(number)
        else:
            yield number, output
    # One death takes the whole pool with it. Only a call that dies alone is at fault.
    for number in sorted(suspects):
        if not halt.is_due():
            yield from ((number, output) for _, output in attempt([calls[number]]))


def outcomes(workers: Any, fn: Callable[..., Any], calls: Sequence[Any], halt: Halt) -> Outcomes:
    """Each call's number and its output or `Failure`, as they come in, until `halt` is due."""
    if workers is None or halt.is_due():
        return _in_turn(fn, calls, halt)
    if isinstance(workers, int):
        return _on_processes(workers, fn, calls, halt)
    return _on_executor(workers, fn, calls, halt)


def usable_cores() -> int:
    """Those that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
