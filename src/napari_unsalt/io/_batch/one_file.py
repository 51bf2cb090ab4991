"""Cleaning one file into drafts, which are verified before they are renamed."""

import threading
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from ..._base import files
from ..._base.findings import Findings
from ...core._errors import InputError
from .._formats import Format, open_document, output_format
from .._formats.image import Document, Image
from .._formats.limits import Limits
from . import identity, readback
from .change_list import write_changes
from .clean import Channel, Cleaned, RunContext, clean_image
from .drafts import flushing
from .examples import Examples

_CLEANING = 0.95  # of the time; the rest is the check


class Drafted(NamedTuple):
    """What is known of a file whose drafts are ready."""

    document: Document
    channels: list[Channel]
    input: dict[str, Any]  # its identity
    outputs: dict[str, dict[str, Any]]  # and those of the drafts, by step

    @property
    def findings(self) -> Findings:
        """What was found in all of it."""
        return sum((channel.findings for channel in self.channels), Findings())

    def entry(self, names: Mapping[str, str]) -> dict[str, Any]:
        """Return its entry in the record, given the `names` of its outputs."""
        outputs = {
            step: {"name": names[step], **checksum} for step, checksum in self.outputs.items()
        }
        found = {"findings": asdict(self.findings), "warnings": self.document.warnings}
        if cameras := sorted({channel.camera for channel in self.channels} - {""}):
            found["cameras"] = cameras
        return {"input": self.input, "outputs": outputs, **found}


def _write(
    document: Document,
    drafts: Mapping[str, Path],
    examples: Examples,
    run: RunContext,
    progress: Callable[[float], None],
) -> list[Cleaned]:
    images, done = document.images, list[Cleaned]()
    with flushing(drafts.values()), ExitStack() as stack:
        pictures = {step: path for step, path in drafts.items() if step != "changes"}
        writers = {s: stack.enter_context(document.writer(p, s)) for s, p in pictures.items()}
        rows = None
        if "changes" in drafts:
            axes = list(map(run.options.letters, images))
            rows = stack.enter_context(write_changes(drafts["changes"], axes))

        def report(share: float) -> None:
            progress(_CLEANING * (len(done) + share) / len(images))

        for number, image in enumerate(images):
            done.append(
                clean_image(document.path, image, number, writers, rows, examples, run, report)
            )
    warnings = [*document.warnings, *(text for cleaned in done for text in cleaned.warnings)]
    document.warnings[:] = dict.fromkeys(warnings)
    return done


def _reopened(draft: Path, source: Path, kind: Format, limits: Limits) -> list[Image]:
    try:
        return open_document(draft, limits, kind, source).images
    except InputError as error:
        raise readback.verification_error(f"not open ({error})") from error


def draft_file(
    source: Path,
    kind: Format | None,
    drafts: Mapping[str, Path],
    examples: Examples,
    run: RunContext,
    progress: Callable[[float], None],
) -> Drafted:
    """Fill the `examples` and write the `drafts` of a file; publish or discard those."""
    watch, stop = identity.Watch(source), threading.Event()

    def report(share: float) -> None:
        progress(share)
        watch.check()

    with ThreadPoolExecutor(2, "unsalt-digest") as pool:
        try:
            document = open_document(source, run.options.limits, kind)
            digest = pool.submit(identity.sha256, source, stop)
            next(iter(drafts.values())).parent.mkdir(parents=True, exist_ok=True)
            done = _write(document, drafts, examples, run, report)
            checksums = {step: pool.submit(identity.crc32, path) for step, path in drafts.items()}
            if kind and "denoised" in drafts:
                copy = _reopened(
                    drafts["denoised"], source, output_format(kind), run.options.limits
                )
                for written, image, cleaned in zip(copy, document.images, done, strict=True):
                    readback.check_written(written, image, cleaned.sums, watch.check)
            input_identity = {
                "path": str(source),
                "sha256": digest.result(),
                **identity.stamp(source),
            }
        except Exception:
            watch.check_all()  # if the input has changed, report that instead
            raise
        finally:
            stop.set()
    report(_CLEANING)
    watch.check_all(digest.result())
    for path in drafts.values():
        files.flush(path)
    outputs = {s: {"crc32": checksums[s].result(), **identity.stamp(p)} for s, p in drafts.items()}
    return Drafted(
        document, [c for cleaned in done for c in cleaned.channels], input_identity, outputs
    )
