"""Closing a network that the user has left open."""

import atexit
import builtins
import multiprocessing.util
import os
import sys
import threading
import weakref
from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, NoReturn

from torchdec.network.communicator import Communicator
from torchdec.network.network import Network, communicator_of


def close_in_the_end(network: Network) -> None:
    finalizer = weakref.finalize(network, _close, communicator_of(network), os.getpid())
    _exit_statuses()
    # Exit handlers run last to first, so this one runs before the default group is destroyed.
    atexit.register(finalizer)
    # A forked process of multiprocessing skips them, and has its own.
    if multiprocessing.parent_process() is not None:
        multiprocessing.util.Finalize(None, _end_process, (finalizer,), exitpriority=0)


@cache
def _exit_statuses() -> list[Any]:
    """What `sys.exit` and `exit` are given from now on. An exit handler cannot tell otherwise."""
    statuses = []

    def recording(original: Callable[[Any], NoReturn]) -> Callable[[Any], NoReturn]:
        @wraps(original)
        def record(code: Any = None) -> NoReturn:
            statuses.append(code)
            original(code)

        return record

    for module, name in ((sys, "exit"), (builtins, "exit"), (builtins, "quit")):
        if hasattr(module, name):
            setattr(module, name, recording(getattr(module, name)))
    return statuses


def _end_process(finalizer: Callable[[], None]) -> None:
    """multiprocessing calls this while the process's error, if any, is still being raised."""
    error = sys.exc_info()[1]
    _exit_statuses().append(error.code if isinstance(error, SystemExit) else error)
    finalizer()


def _close(comm: Communicator, pid: int) -> None:
    """Close a network that is no longer used, unless this is a forked child of its process."""
    if os.getpid() != pid:
        return
    failing = hasattr(sys, "last_value") or any(_exit_statuses()[-1:])
    close = partial(comm.close, patient=not failing)
    if threading.current_thread() is threading.main_thread():
        close()
    else:
        # The garbage collector may have run in one of the threads that closing waits for.
        threading.Thread(target=close).start()
