"""While the command is still importing, Ctrl-C ends it without a traceback."""

import os
import signal
import sys
import threading

INTERRUPTED = 130


def exit_at_once(signal_number: int, frame: object) -> None:
    """Exit at once. Nothing is being written yet, and an import could swallow an exception."""
    os._exit(INTERRUPTED)


def _is_command() -> bool:
    program = os.path.basename(sys.argv[0]) if sys.argv else ""
    return program in ("unsalt", "unsalt.exe") or (program == "-m" and __package__ in sys.orig_argv)


if (
    _is_command()
    and threading.current_thread() is threading.main_thread()
    and signal.getsignal(signal.SIGINT) is signal.default_int_handler
):
    signal.signal(signal.SIGINT, exit_at_once)
