"""Running work in one of napari's thread workers, and finishing it on the main thread."""

import gc
import inspect
import math
import sys
import threading
import time
from collections.abc import Callable, Collection, Generator, Iterator
from concurrent.futures import CancelledError, Future
from contextlib import contextmanager
from typing import Any

from napari.components import ViewerModel
from napari.layers import Layer
from napari.utils.events import Event
from napari.utils.notifications import show_error

Report = Callable[[float], None]


def application() -> Any:
    """Return Qt's application if there is one, without loading Qt to find out."""
    core = sys.modules.get("qtpy.QtCore")
    return core and core.QCoreApplication.instance()


@contextmanager
def _without_collecting() -> Iterator[None]:
    """A new layer makes so many objects that Python would stop for a full garbage collection."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Job(Future[Any]):
    """A future that can be cancelled at any time, and waited for on the main thread.

    `work` runs in the background, and should often pass its progress to the function that
    it is given. `finish` turns its value into the result; if it is a generator, the viewer
    gets a turn whenever it yields. A cancelled job never finishes.
    """

    def __init__(self, work: Callable[[Report], Any], finish: Callable[[Any], Any]) -> None:
        super().__init__()
        self.progress = 0.0
        self._work, self._finish, self._block = work, finish, False
        self._outcome: tuple[Any, BaseException | None] | None = None  # of the work, until taken up
        self._steps: Generator[None, None, Any] | None = None  # those of `finish` that are left

    def start(self, block: bool = False) -> "Job":
        """Begin. With `block`, wait and raise any failure; otherwise napari shows it."""
        self._block = block
        if application():
            from superqt.utils import ensure_main_thread

            ensure_main_thread(self._start_worker)()
        else:  # a windowless ViewerModel has no event loop for a worker to report to
            threading.Thread(target=self._run_without_qt, name="unsalt-job").start()
        if block:
            try:
                self.result()
            finally:
                self.cancel()  # after Ctrl-C, say
        return self

    def _start_worker(self) -> None:
        from napari.qt.threading import thread_worker

        qt = application()
        qt.aboutToQuit.connect(self.cancel)
        self.add_done_callback(lambda _: qt.aboutToQuit.disconnect(self.cancel))
        # napari keeps the function for its list of tasks, and must not keep our arrays with it.
        pending = [self]

        def unsalt() -> None:
            pending[0]._run()

        worker = thread_worker(unsalt)()
        worker.finished.connect(lambda: pending.pop()._keep_finishing())
        worker.start()

    def cancel(self) -> bool:
        """Give up. The thread stops at its next report, and nothing is added."""
        was_done, cancelled = self.done(), super().cancel()
        if cancelled and not was_done:
            self.set_running_or_notify_cancel()
        return cancelled

    def result(self, timeout: float | None = None) -> Any:
        """Wait for the result, and keep the viewer alive meanwhile."""
        return super().result(self._wait(timeout))

    def exception(self, timeout: float | None = None) -> BaseException | None:
        """Wait like `result`, and return the failure, if any."""
        return super().exception(self._wait(timeout))

    def _wait(self, timeout: float | None) -> float | None:
        """Finish the job from here: inside a notebook's cell, Qt may never deliver its signal."""
        qt = application()
        if not (threading.current_thread() is threading.main_thread() if qt else self._block):
            return timeout
        end = time.monotonic() + (math.inf if timeout is None else timeout)
        while not self.done() and time.monotonic() < end:
            if qt:
                qt.processEvents()
            if not self._finish_a_step():
                time.sleep(0.005)
        return 0

    def _report(self, share: float) -> None:
        if self.cancelled():
            raise CancelledError
        self.progress = share

    def _run(self) -> None:
        try:
            self._report(0)
            self._outcome = self._work(self._report), None
        except BaseException as error:
            self._outcome = None if self.cancelled() else (None, error)

    def _run_without_qt(self) -> None:
        self._run()
        while not self._block and self._finish_a_step():
            pass

    def _keep_finishing(self) -> None:
        from qtpy.QtCore import QTimer

        if self._finish_a_step():
            QTimer.singleShot(1, self._keep_finishing)

    def _finishing(self, value: Any, failure: BaseException | None) -> Generator[None, None, Any]:
        if failure is not None:
            raise failure
        result = self._finish(value)
        return (yield from result) if isinstance(result, Generator) else result

    def _finish_a_step(self) -> bool:
        """Go on with `finish` if the work is done, and tell whether more steps are left."""
        if (outcome := self._outcome) is not None:
            self._outcome = None
            if not self.done() and self.set_running_or_notify_cancel():
                self._steps = self._finishing(*outcome)
        if self._steps is None or self.done():
            return False
        if inspect.getgeneratorstate(self._steps) == inspect.GEN_RUNNING:
            return True  # the step under way has let Qt handle its events
        try:
            with _without_collecting():
                next(self._steps)
        except StopIteration as end:
            self.set_result(end.value)
        except BaseException as error:
            if not self._block:
                show_error(f"Unsalt: {explain(error)}")
            self.set_exception(error)
        return not self.done()


def watched(
    viewer: ViewerModel,
    layers: Collection[Layer],
    work: Callable[[Report], Any],
    finish: Callable[[Any], Any],
) -> Job:
    """Return a job that is cancelled if one of `layers` is deleted, as when the viewer closes."""
    job = Job(work, finish)

    def on_removed(event: Event) -> None:
        if event.value in layers:
            job.cancel()

    viewer.layers.events.removed.connect(on_removed)
    job.add_done_callback(lambda _: viewer.layers.events.removed.disconnect(on_removed))
    return job


def explain(error: BaseException) -> str:
    """Say what went wrong, in words for the user."""
    if isinstance(error, MemoryError):
        return "There is not enough memory. Open the image lazily, or clean its file in a batch."
    return str(error) or type(error).__name__
