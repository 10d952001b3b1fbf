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

from torchdec.network.member import Members
from torchdec.network.network import Network, members_of

# What has ended the program, once that is known.
_status: Any = None


class _Exit(SystemExit):
    """The interpreter reads the code of an exit that no one has caught, and no Python calls it."""

    def __getattribute__(self, name: str) -> Any:
        global _status
        value = super().__getattribute__(name)
        if name == "code" and sys._getframe().f_back is None:
            _status = value
        return value


def close_in_the_end(network: Network) -> None:
    finalizer = weakref.finalize(network, _close, members_of(network), os.getpid())
    _watch_exits()
    # Exit handlers run last to first, so this one runs before the default group is destroyed.
    atexit.register(finalizer)
    # A forked process of multiprocessing skips them, and has its own.
    if multiprocessing.parent_process() is not None:
        multiprocessing.util.Finalize(None, _end_process, (finalizer,), exitpriority=0)


@cache
def _watch_exits() -> None:
    """An exit handler has no other way to tell a failing status from an ordinary end."""

    def watched(original: Callable[[Any], NoReturn]) -> Callable[[Any], NoReturn]:
        @wraps(original)
        def exit(code: Any = None) -> NoReturn:
            try:
                original(code)
            except SystemExit as error:
                raise _Exit(*error.args) if error.code else error from None

        return exit

    for module, name in ((sys, "exit"), (builtins, "exit"), (builtins, "quit")):
        if hasattr(module, name):
            setattr(module, name, watched(getattr(module, name)))


def _end_process(finalizer: Callable[[], None]) -> None:
    """multiprocessing calls this while the process's error, if any, is still being raised."""
    global _status
    _status = error.code if isinstance(error := sys.exc_info()[1], SystemExit) else error
    finalizer()


def _close(members: Members, pid: int) -> None:
    """Close a network that is no longer used, unless this is a forked child of its process."""
    if os.getpid() != pid:
        return
    close = partial(members.close, patient=not (hasattr(sys, "last_value") or _status))
    if threading.current_thread() is threading.main_thread():
        close()
    else:
        # The garbage collector may have run in one of the threads that closing waits for.
        threading.Thread(target=close).start()
