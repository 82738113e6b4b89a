"""Run a call in a process of its own: to stop compiled code at a cap, or to measure its memory."""

import multiprocessing
import resource
import sys
from collections.abc import Callable
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def _send(call: Callable[[], T], sender: Connection) -> None:
    sender.send(call())


def in_child(call: Callable[[], T], cap: float, *, at_cap: T, fork: bool = False) -> T:
    """`call()`, or else `at_cap`. A call that uses JAX cannot `fork`, and so must pickle."""
    context = multiprocessing.get_context("fork" if fork else "spawn")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send, args=(call, sender))
    child.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(cap) else at_cap
    finally:
        child.kill()
        child.join()


def peak_bytes() -> int:
    """The peak resident memory of this process. On Linux, `ru_maxrss` includes its parent's."""
    if sys.platform != "linux":
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    status = Path("/proc/self/status").read_text()
    return 1024 * int(status.split("VmHWM:")[1].split()[0])
