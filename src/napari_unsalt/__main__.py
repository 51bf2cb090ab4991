"""The entry point of the ``unsalt`` command, and of ``python -m napari_unsalt``."""

import os
import signal

INTERRUPTED = 130  # the exit status after Ctrl-C


def run() -> int:
    """Run the command. Ctrl-C ends it without a traceback, also during the slow imports."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # and so is not ignored
        # Nothing is being written yet, and an import could swallow an exception.
        signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    from .cli import main

    return main()


if __name__ == "__main__":
    raise SystemExit(run())
