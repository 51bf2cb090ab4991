"""Cleaning files as they arrive, until the user stops it."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NoReturn

from ..._base.errors import InputError
from ..._base.words import counted
from .._formats import open_document
from .._formats.limits import DamagedError, Limits
from .arrivals import Arrivals
from .clean import RunContext
from .dataset.growing import GrowingDataset
from .jobs import Batch, camera_entries
from .outcome import Outcome, tally_of, with_passed_over
from .output_folder import OutputFolder
from .plan import Found, Inputs, Job, Plan, names_one_file
from .sources import Companions, count_by_kind, folder_names

POLL = 0.5  # the fewest seconds between two looks at the inputs
QUIET = 10.0  # seconds without a new file, after which none waits for its camera any longer
_LOOKING_SHARE = 0.25  # the most of its idle time that goes into those looks
_ROUND = 500  # files that are planned at once; bounds the memory
_LOG = logging.getLogger("napari_unsalt")
_STATUS = _LOG.getChild("watch")
_STATUS.setLevel(logging.INFO)
_STATUS.propagate = False


class _Teller(logging.Handler):
    def __init__(self, tell: Callable[[str], object]) -> None:
        super().__init__()
        self._tell = tell

    def emit(self, record: logging.LogRecord) -> None:
        self._tell(record.getMessage())


@contextmanager
def telling(tell: Callable[[str], object]) -> Iterator[None]:
    """Have any watch `tell` what it is waiting for, and how it has ended."""
    _STATUS.addHandler(handler := _Teller(tell))
    try:
        yield
    finally:
        _STATUS.removeHandler(handler)


class Watcher:
    """One watch. `poll` is called often, and ends it by raising."""

    def __init__(
        self,
        inputs: Inputs,
        run: RunContext,
        folder: OutputFolder,
        overwrite: bool,
        poll: Callable[[], None],
        finished: Callable[[Outcome], object] | None,
    ) -> None:
        assert isinstance(run.dataset, GrowingDataset)
        self._inputs, self._run, self._dataset, self._folder = inputs, run, run.dataset, folder
        self._poll, self._finished = poll, finished
        self._images = Arrivals(partial(_is_whole, limits=run.options.limits))
        self._companions = Arrivals(lambda _: True)
        found = inputs.search()
        self._folders = folder_names(found.roots)
        plan = inputs.plan(found, [], self._folders)
        self._batch = Batch(plan, run, folder, overwrite, lambda _: poll())
        self._counts, self._status = Counter[str](), ""
        self._has_page = not names_one_file(inputs.output)
        self._cameras: list[object] = []  # as the record has them

    def run(self) -> NoReturn:
        """Watch. Whatever ends it, the report and the page are brought up to date."""
        try:
            while True:
                start = time.monotonic()
                found = self._inputs.search()
                self._images.look(found.sources)
                self._companions.look(filter(Companions.may_be, found.others))
                pause = max(POLL, (time.monotonic() - start) / _LOOKING_SHARE)
                if not self._clean_what_is_ready(found):
                    del found  # which may be large, and would otherwise be held twice
                    self._wait(pause)
        finally:
            self._close()

    def _clean_what_is_ready(self, found: Found) -> bool:
        """Do one round, and tell whether more files may be ready already."""
        ready, companions = self._images.take(_ROUND), self._companions.take(_ROUND)
        if ready or companions:
            plan = self._inputs.plan(found, ready, self._folders)
            self._batch.go_on_with(plan)
            self._folder.remove_stale_drafts(plan.outputs)
            for job in plan.jobs:
                self._clean(self._dataset.add(job))
        if companions:
            self._copy(companions, found)
        if len(ready) < _ROUND and self._images.quiet_seconds > QUIET:
            self._clean(self._dataset.release())
        self._folder.keep_current(self._has_page)
        self._say_status()
        return len(ready) == _ROUND

    def _clean(self, jobs: Sequence[Job]) -> None:
        for job in jobs:
            self._poll()
            if self._images.has_changed(job.source):
                continue
            outcome = self._batch.attempt(job)
            if outcome.status == "failed" and self._images.has_changed(job.source):
                continue
            if outcome.status == "skipped":
                self._folder.add_to_report(job.outputs["denoised"])
            self._counts[outcome.status] += 1
            self._note_cameras(outcome)
            self._folder.keep_current(self._has_page)
            if self._finished:
                self._finished(outcome)

    def _copy(self, companions: list[Path], found: Found) -> None:
        """Copy the companions that were written after their images, such as an index."""
        owners = Companions().owners(companions, filter(self._images.is_taken, found.sources))
        for job in self._inputs.plan(found, owners, self._folders).jobs:
            with suppress(OSError):  # the next run tries again, and tells
                if not job.problem and job.outputs["denoised"].exists():
                    for warning in self._batch.companions.copy_for(job):
                        _LOG.warning("Unsalt: %s: %s", job.name, warning)

    def _note_cameras(self, outcome: Outcome) -> None:
        """Enter the cameras in the record, for the page, whenever they have changed."""
        in_use = [*map(id, self._dataset.learned().values()), self._run.options.camera_name]
        if any(channel.camera for channel in outcome.channels) and in_use != self._cameras:
            with suppress(OSError):
                self._folder.add("cameras", {"cameras": camera_entries(self._run)})
                self._cameras = list(in_use)

    def _wait(self, seconds: float) -> None:
        end = time.monotonic() + seconds
        while time.monotonic() < end:
            self._poll()
            time.sleep(min(seconds, 0.1))

    def _say_status(self) -> None:
        status = "watching for files"
        if self._dataset.held:
            status = "holding the first files back, until their camera can be learned"
        if status != self._status:
            _STATUS.info(status)
        self._status = status

    def _close(self) -> None:
        tally = tally_of(self._counts) or "no file was cleaned"
        if self._counts and self._folder.record.position:
            with suppress(OSError):
                self._folder.add("end", {"outcome": tally})
            for error in self._folder.close(self._has_page):
                _LOG.warning("Unsalt: %s", error)
        if waiting := self._images.waiting + self._dataset.held:
            tally += f"; {counted(waiting, 'file')} still to do"
        copied = {Path(name).name for name in self._folder.record.companions}
        others = [path for path in self._inputs.search().others if path.name not in copied]
        _STATUS.info("stopped watching: %s", with_passed_over(tally, count_by_kind(others)))


def first_plan(inputs: Inputs) -> Plan:
    """Return a plan without jobs. The inputs must exist, though they may be empty."""
    found = inputs.search()
    for path in found.missing:
        raise InputError(f"There is no {path} to watch. Check the name, or make that folder.")
    return inputs.plan(found, [], {})


def _is_whole(path: Path, limits: Limits) -> bool:
    """Tell whether a file opens. One that is refused for any other reason is whole, and fails."""
    try:
        open_document(path, limits)
    except (DamagedError, OSError):  # on Windows, its writer may still hold it
        return False
    except Exception:  # its job will say what is wrong with it
        return True
    return True
