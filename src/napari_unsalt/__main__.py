"""The entry point of the ``unsalt`` command, and of ``python -m napari_unsalt``."""

import gc
import os
import signal

INTERRUPTED = 130  # the exit status after Ctrl-C
_GC_THRESHOLD = 50_000  # new objects between two collections; the imports make half a million


def run() -> int:
    """Run the command. Ctrl-C ends it without a traceback, also during the slow imports."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:  # and so is not ignored
        # Nothing is being written yet, and an import could swallow an exception.
        signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    # We hardly use BLAS, and its threads would spin on every core while it loads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(_GC_THRESHOLD)
    from .cli import main

    status = main()
    gc.freeze()  # or Python would search all its objects several times before it ends
    return status


if __name__ == "__main__":
    raise SystemExit(run())
