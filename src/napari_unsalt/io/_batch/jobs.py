"""Doing the jobs of a batch, so that nothing is lost whatever happens on the way."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from ..._base.errors import InputError
from ..._base.findings import Findings
from .._formats import open_document
from . import identity
from .clean import RunContext, clean_image
from .companions import CompanionCopier
from .examples import Examples
from .existing import Task, check_unrecorded, task_for
from .outcome import Channel, Outcome, explain
from .output_folder import OutputFolder, Snapshot
from .page import camera_entry
from .paths import relative_path
from .plan import Job, Plan
from .publish import Drafts
from .record import OutputEntry
from .report import rows_for
from .rewrite import rewrite
from .stored import StoredFile
from .upgrade import Entry
from .writing import OutputWriter

_EXISTS = "Its output already exists. Use --overwrite to replace it."
_CLEANING = 0.95  # of a file's time; the rest is the check
Progress = Callable[[float], None]


class Batch:
    """What the jobs of a run share."""

    def __init__(
        self, plan: Plan, run: RunContext, folder: OutputFolder, overwrite: bool, progress: Progress
    ) -> None:
        self._run, self._folder, self._record = run, folder, folder.record
        self._overwrite, self._progress = overwrite, progress
        self._examples = Examples()  # of the files so far
        self.go_on_with(plan)

    def go_on_with(self, plan: Plan) -> None:
        """Take the plan that the next jobs are from."""
        self._plan = plan
        self.companions = CompanionCopier(plan, self._folder, self._overwrite)

    def attempt(self, job: Job) -> Outcome:
        """Do one job; its failure is an outcome."""
        try:
            if job.problem:
                raise InputError(job.problem)
            _check_letter_case(job)
            return self._folder.update(job.outputs, partial(self._do, job))
        except Exception as error:
            cluster = self._run.cluster
            message = (cluster and cluster.explain(error)) or explain(error)
        # If nothing can be done, the output folder may be a mistake, and is not written to.
        if self._plan.has_work or not job.problem:
            try:
                self._record_failure(job.name, message)
            except OSError:
                message += " The record could not be written either."
        return Outcome(job.name, "failed", message)

    def _record_failure(self, name: str, message: str) -> None:
        earlier = self._record.failures().get(name)
        if earlier is None or earlier.error != message:
            self._folder.add("failure", {"name": name, "error": message})

    def _do(self, job: Job, before: Snapshot) -> Outcome:
        if not job.source.exists():
            raise InputError("There is no such file or folder. Check the name.")
        task = task_for(job, self._record, self._overwrite, self._plan.output_among_inputs)
        with Drafts(task.outputs) as drafts:
            if task.image is None:
                return self._clean(job, task, drafts, before)
            return self._complete(job, task, task.image, drafts, before)

    def _complete(
        self, job: Job, task: Task, image: OutputEntry, drafts: Drafts, before: Snapshot
    ) -> Outcome:
        """Make the outputs that a cleaned image lacks, from that image."""
        warnings = self.companions.copy_for(job)
        if task.outputs:
            stored = StoredFile(self._record, image, job.source)
            rewrite(stored, drafts, (), lambda: self._progress(0))
        # An older output may have been put back, and the record must end with what is there.
        is_latest = self._record.about(job.outputs["denoised"])[0].position == image.position
        if task.outputs or not is_latest:
            warnings += self._publish(task, drafts, self._record.whole_entry(image), before)
        if job.name in self._record.failures():
            self._folder.add("skipped", {"name": job.name})
        if not task.outputs:
            return Outcome(job.name, "skipped", _EXISTS, warnings)
        message = f"{' and '.join(task.outputs)} made from its existing output"
        return Outcome(job.name, "done", message, warnings)

    def _clean(self, job: Job, task: Task, drafts: Drafts, before: Snapshot) -> Outcome:
        examples = Examples(self._examples)
        writer, channels, source = _draft(job.source, drafts, examples, self._run, self._progress)
        document, image = writer.document, self._record.name_of(job.outputs["denoised"])
        document.warnings += self.companions.copy_for(job, document)
        findings = sum((channel.findings for channel in channels), Findings())
        entry = {
            "name": job.name,
            "image": image,
            "input": source | {"from_output": relative_path(job.source, self._folder.path)},
            "outputs": {},
            "findings": asdict(findings),
            "warnings": document.warnings,
            "rows": rows_for(job.name, image, channels),
            "cameras": sorted({channel.camera for channel in channels} - {""}),
            **examples.entry(),
            "planes": [
                [math.prod(layout.stack_shape), *layout.plane_shape]
                for layout in map(self._run.options.layout, document.images)
            ],
            "pixels": writer.pixels.pieces(),
        }
        if job.taught_by is not None:
            entry["taught_by"] = job.taught_by
        warnings = [*job.warnings, *document.warnings, *self._publish(task, drafts, entry, before)]
        self._examples = examples
        return Outcome(job.name, "done", str(findings), warnings, channels)

    def _publish(self, task: Task, drafts: Drafts, entry: Entry, before: Snapshot) -> list[str]:
        """Publish the drafts with their entry, and say what has been replaced."""
        for step in task.unrecorded:
            draft = drafts.identities[step]
            check_unrecorded(task.outputs[step], draft, self._plan.output_among_inputs)
        kept = self._folder.publish(before, drafts, entry, task.keep)
        return task.warnings + [
            f"{task.outputs[step].name} had changed since it was written, and has been made "
            f"again. The changed file is kept as {path.name}."
            for step, path in kept.items()
        ]


def camera_entries(run: RunContext) -> list[dict[str, Any]]:
    """Return what the record keeps of a run's cameras."""
    given = run.options.camera
    cameras = {run.options.camera_name: given.camera} if given else run.dataset.cameras()
    return [camera_entry(name, camera) for name, camera in cameras.items()]


def _draft(
    source: Path, drafts: Drafts, examples: Examples, run: RunContext, progress: Progress
) -> tuple[OutputWriter, list[Channel], dict[str, Any]]:
    """Clean a file into verified drafts. Return their writer, the channels and its identity."""
    watch, stop, channels = identity.Watch(source), threading.Event(), []

    def report(share: float) -> None:
        progress(share)
        watch.check()

    def report_image(number: int, share: float) -> None:
        report(_CLEANING * (number + share) / len(document.images))

    with ThreadPoolExecutor(1, "unsalt-digest") as pool:
        try:
            document = open_document(source, run.options.limits)
            digest = pool.submit(identity.sha256, source, stop)
            writer = OutputWriter(document, drafts, run.options)
            with writer.open():
                for number in range(len(document.images)):
                    progress_of_image = partial(report_image, number)
                    channels += clean_image(writer, number, examples, run, progress_of_image)
            writer.verify(watch.check)
            known_as = {"path": str(source), "sha256": digest.result(), **identity.stamp(source)}
        except Exception:
            watch.check_all()  # if the input has changed, report that instead
            raise
        finally:
            stop.set()
    report(_CLEANING)
    watch.check_all(digest.result())
    document.warnings[:] = dict.fromkeys(document.warnings)
    return writer, channels, known_as


def _check_letter_case(job: Job) -> None:
    """Refuse a job whose output is an earlier job's, on a drive that ignores letter case."""
    for path, earlier_path in job.near_namesakes:
        with suppress(FileNotFoundError):
            if path.samefile(earlier_path):
                raise InputError(
                    f"Its output {path} is the same file as {earlier_path}, which is another "
                    "input's: this drive does not tell such names apart. Rename one of the two "
                    "inputs."
                )
