"""Copying the files that travel with an image, such as a plate's index."""

import filecmp
import os
import shutil
from pathlib import Path

from .._formats.image import Document
from . import identity
from .output_folder import OutputFolder
from .plan import Job, Plan
from .publish import Drafts
from .readback import verification_error
from .sources import Companions


class CompanionCopier:
    """Copies each companion once in a run."""

    def __init__(self, plan: Plan, folder: OutputFolder, overwrite: bool) -> None:
        self.handled: set[Path] = set()
        self._plan, self._folder, self._finder = plan, folder, Companions()
        self._may_replace = overwrite and not plan.output_among_inputs

    def copy_for(self, job: Job, document: Document | None = None) -> list[str]:
        """Copy the companions of an image, and return any warnings."""
        target, warnings = job.outputs["denoised"], []
        if target.name != job.source.name and document and document.is_linked:
            warnings.append("It is one file of a linked set, such as an OME set. Keep its name.")
        if not target.name.startswith(job.source.stem + "."):
            return warnings
        named = [Path(name) for name in document.companions] if document else []
        levels = max(job.name.count("/"), 1)  # up to the input's folder, and at least one
        for relative in {*self._finder.of(job.source, levels), *named}:
            source = Path(os.path.normpath(job.source.parent / relative))
            copy = Path(os.path.abspath(target.parent / relative))
            if source not in self.handled and not self._plan.protected.covers(copy):
                self.handled.add(source)
                warnings += self._bring_up_to_date(source, copy)
        return warnings

    def _bring_up_to_date(self, source: Path, copy: Path) -> list[str]:
        folder = os.path.abspath(self._folder.path)
        if not copy.is_relative_to(folder):
            return [
                f"Its index {source} was not copied, as it lies outside the input. To keep it, "
                f"clean the folder {source.parent} as a whole."
            ]
        name = copy.relative_to(folder).as_posix()
        if copy.is_file() and filecmp.cmp(source, copy, shallow=False):
            return []
        earlier = self._folder.record.companions.get(name)
        is_our_copy = copy.is_file() and earlier and identity.matching(copy, [earlier])
        if os.path.lexists(copy) and not (is_our_copy or (self._may_replace and copy.is_file())):
            return [
                f"Its companion {source.name} was not copied, as {copy} exists and differs. Move "
                "that file to have it copied."
            ]

        def check(step: str, draft: Path) -> None:
            if not filecmp.cmp(source, draft, shallow=False):
                raise verification_error(f"have a wrong copy of {source.name}")

        with Drafts({"copy": copy}) as drafts:
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, drafts.paths["copy"])
            drafts.verify(check)
            drafts.publish()
        self._folder.add("companion", {"name": name, **drafts.identities["copy"]})
        return []
