"""While the command is still importing, Ctrl-C ends it without a traceback."""

import os
import signal
import sys
import threading

INTERRUPTED = 130


def leave(sign: int, frame: object) -> None:
    """End at once: nothing is being written, and an import may turn an exception into another."""
    os._exit(INTERRUPTED)


def _is_command() -> bool:
    program = os.path.basename(sys.argv[0]) if sys.argv else ""
    return program in ("unsalt", "unsalt.exe") or (program == "-m" and __package__ in sys.orig_argv)


if (
    _is_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, leave)
