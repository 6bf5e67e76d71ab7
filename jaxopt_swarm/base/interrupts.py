"""Making Ctrl-C end the `jaxopt-swarm` command soon, with status 130, whatever it is doing.

Python's KeyboardInterrupt is not enough. It prints a traceback during imports, waits for native
code such as a compilation, and is lost when it lands in a garbage collector's callback.

The package imports this module first. In any program but the command it changes nothing.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any, NoReturn

STATUS = 130
_SECONDS_TO_CLEAN_UP = 2
_SHOW_CURSOR = b"\x1b[?25h"
_exit_lock = threading.RLock()


def _is_the_command() -> bool:
    if sys.argv[:1] == ["-m"]:
        # While Python looks for the module, only its original arguments name it.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "jaxopt_swarm"
    return any(os.path.basename(a).removesuffix(".exe") == "jaxopt-swarm" for a in sys.argv[:1])


def _exit_now(*_: Any) -> NoReturn:
    """Exit without waiting for other threads. Files are written atomically, so none is damaged."""
    _exit_lock.acquire()
    with contextlib.suppress(OSError):
        os.write(2, _SHOW_CURSOR * os.isatty(2) + b"Interrupted.\n")
    os._exit(STATUS)


def _watch(reader: socket.socket, writer: socket.socket) -> None:
    """Exit soon after Ctrl-C. `writer` is passed only so that it is never garbage collected."""
    while reader.recv(1) != bytes([signal.SIGINT]):
        pass
    time.sleep(_SECONDS_TO_CLEAN_UP)
    _exit_now()


@contextlib.contextmanager
def time_to_clean_up() -> Iterator[None]:
    """Let Ctrl-C raise KeyboardInterrupt, so that clean-up runs. The command then exits anyway."""
    if signal.getsignal(signal.SIGINT) is not _exit_now:
        yield
        return
    interrupted = threading.Event()

    def interrupt(*_: Any) -> None:
        interrupted.set()
        raise KeyboardInterrupt

    # Python writes each signal's number here at once, even while native code has the main thread.
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    signal.set_wakeup_fd(writer.fileno())
    threading.Thread(target=_watch, args=(reader, writer), daemon=True).start()
    report = sys.unraisablehook
    # An interrupt that is lost in a callback would otherwise be printed.
    sys.unraisablehook = lambda lost: None if interrupted.is_set() else report(lost)
    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, _exit_now)
        if interrupted.is_set():
            _exit_now(signal.SIGINT, None)


# A shell makes its background jobs ignore Ctrl-C. The handler is not installed in that case.
if _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler:
    signal.signal(signal.SIGINT, _exit_now)
