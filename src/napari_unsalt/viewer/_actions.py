"""What the buttons do, for scripts too."""

import math
from collections.abc import Collection, Generator, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.layers import Labels, Shapes

from .._api.camera import Camera
from .._api.defects import Planes, camera_from
from .._base.settings import Settings
from .._base.threads import Progress, parallel_map
from .._run import changes
from .._run.graph import array_on_demand
from .._run.idle import idle_settings, warn
from .._run.in_memory import mask_of
from ..core._errors import InputError
from . import _layers, _looks, _masks, _outputs, _summary
from ._access import unwrapped
from ._cleaning import Cleaning
from ._gl_guard import changing
from ._job import Job, Report, watched
from ._outputs import EXTRAS, as_labels
from ._request import Request
from ._stored import STORED
from ._verdicts import Pixel, checked_pixels

_EDITABLE = 500_000_000  # the most pixels of a lazy image whose mask is brought into memory
_MOST_SELECTED = 8  # napari takes seconds to show the controls of many more


@dataclass
class Task:
    """One layer of a run."""

    source: Any
    cleaning: Cleaning
    verdicts: dict[Pixel, bool]
    marks: dict[str, Any]  # the layers among its options
    idle: list[str]
    limits: _looks.Limits
    may_refit: bool

    @classmethod
    def of(
        cls, viewer: Any, source: Any, sharing: int, options: dict[str, Any], stored: Any = None
    ) -> "Task":
        """Check the options, on the main thread. A batch's `stored` output is only to be shown."""
        given = {name: options.pop(name, None) for name in ("rejected", "accepted")}
        request = replace(Request.of(viewer, source, **options), sharing=sharing)
        if stored is not None:
            request = replace(request, inputs=request.inputs | {STORED: stored})
        earlier = _layers.output_of(viewer, source, "denoised")
        if earlier is not None and earlier.data.shape == source.data.shape:
            kept = earlier.metadata[_layers.KEY].get("review", {})
            given = {name: kept.get(name) if own is None else own for name, own in given.items()}
        verdicts = {
            pixel: name == "accepted"
            for name, own in given.items()
            for pixel in checked_pixels(() if own is None else own, request.layout.shape)
        }
        marks = {name: own for name, own in options.items() if isinstance(own, Labels | Shapes)}
        # The settings of detection have had their effect, on a mask that we made.
        is_own = "mask" in marks and marks["mask"] is _layers.output_of(viewer, source, "mask")
        idle = idle_settings(replace(request.pipeline, marks=()) if is_own else request.pipeline)
        idle += request.warnings
        low, high = _outputs.own_limits(source)
        return cls(
            source,
            Cleaning(request),
            verdicts,
            marks,
            idle,
            (low, high),
            _looks.may_be_refitted(source),
        )

    def work(self, report: Report) -> dict[str, Any]:
        """Repair it, and return the notes for its layers."""
        (cleaning := self.cleaning).run(report)
        if self.verdicts:
            cleaning.judge(self.verdicts)
        measures = cleaning.measures
        if self.may_refit and cleaning.has_removed(self.limits):  # napari took those from defects
            self.limits = _looks.refitted(self.limits, measures.ends)
        names = {name: layer.name for name, layer in self.marks.items()}
        notes = _summary.notes_of(cleaning) | {"needs": _summary.needs_of(cleaning, names)}
        if measures.is_whole:
            notes["estimated_rmse"] = measures.error
        return notes | {"warnings": self.idle}


def _tasks(viewer: Any, layers: list[Any], options: dict[str, Any]) -> list[Task]:
    options = {name: unwrapped(value) for name, value in options.items()}
    mask = options.pop("mask", None)
    own = [_layers.output_of(viewer, layer, "mask") for layer in layers if layer is not None]
    # The mask of one of the channels is no mask for the others, which may have painted ones.
    is_shared = not any(mask is one for one in own) or mask is None
    masks = [
        mask if is_shared else one if one is mask or (one and _masks.is_edited(one)) else None
        for one in own or [None]
    ]
    if len(layers) > 1 and any(options.get(name) is not None for name in ("rejected", "accepted")):
        raise InputError("Verdicts on pixels belong to one layer. Give them to denoise_layer.")
    return [
        Task.of(viewer, layer, len(layers), options | {"mask": one})
        for layer, one in zip(layers, masks, strict=True)
    ]


def cleaning_job(viewer: Any, tasks: list[Task], extras: Collection[str], is_single: bool) -> Job:
    """Return a job, not yet started, that does the `tasks` and shows their layers."""
    if unknown := {*extras} - {*EXTRAS}:
        raise InputError(f"There is no layer {unknown.pop()!r}. Use {', '.join(EXTRAS)}.")

    present = {task.source for task in tasks if task.source in viewer.layers}

    def work(report: Report) -> list[dict[str, Any]]:
        shares = [0.0] * len(tasks)

        def do(number: int) -> dict[str, Any]:
            def report_share(share: float) -> None:
                shares[number] = share
                report(sum(shares) / len(shares))

            return tasks[number].work(report_share)

        # Fitting a small layer keeps only one thread busy. Lazy ones would hold too much at once.
        is_lazy = any(task.cleaning.request.lazy for task in tasks)
        return list((map if is_lazy else parallel_map)(do, range(len(tasks))))

    def add(notes: list[dict[str, Any]], shown: list[list[Any]]) -> Iterator[None]:
        for task, own, layers in zip(tasks, notes, shown, strict=True):
            if task.source in viewer.layers or task.source not in present:
                show = _outputs.show_denoised
                layers.append(show(viewer, task.source, task.cleaning, task.limits, own))
                yield
        for task, own, layers in zip(tasks, notes, shown, strict=True):
            given = task.marks.get("mask")
            for layer in _outputs.show_extras(viewer, task.source, extras, given, own):
                layers.append(layer)
                yield

    def finish(notes: list[dict[str, Any]]) -> Generator[None, None, list[Any]]:
        shown: list[list[Any]] = [[] for _ in tasks]
        viewer.layers.selection.clear()  # or napari would rebuild its controls for each layer
        with changing(viewer) if len(tasks) > _MOST_SELECTED else nullcontext():
            yield from add(notes, shown)
        yield
        if cleaned := [own[0] for own in shown if own and own[0] in viewer.layers]:
            viewer.layers.selection.active = cleaned[0]  # which scrolls the list to them
            yield
            if len(cleaned) <= _MOST_SELECTED and all(own in viewer.layers for own in cleaned):
                viewer.layers.selection = cleaned
        return shown[0] if is_single else shown

    return watched(viewer, [task.source for task in tasks], work, finish)


def denoise_layer(
    viewer: Any,
    layer: Any,
    *,
    block: bool = False,
    extras: Collection[str] = EXTRAS,
    **options: Any,
) -> Job:
    """Repair an Image layer in the background, as the Run button does.

    The options are those of `denoise`, and `mask`, `defects` and `protect` may be Labels layers, as
    may a `camera` from `find_layer_defects`. `protect` may be a Shapes layer too, and `within` is
    its opposite: nothing changes outside of it. A shape counts on every slice. RGB layers link
    their colours by themselves, and a layer from a file takes its axes from that.
    `rejected` and `accepted` list the indices of pixels to leave and to repair whatever is
    detected; by default, those of the last run. Wrong options raise at once.

    Returns a `concurrent.futures.Future` of the list of the denoised layer and the `extras`
    (cartoon, texture and mask), which are added or updated. With `block`, or through its
    ``result()``, you wait while the viewer stays alive. It can be cancelled, and is if the layer
    is deleted.
    """
    tasks = _tasks(viewer := unwrapped(viewer), [unwrapped(layer)], options)
    warn(tasks[0].idle)
    return cleaning_job(viewer, tasks, extras, is_single=True).start(block)


def denoise_layers(
    viewer: Any,
    layers: Iterable[Any],
    *,
    block: bool = False,
    extras: Collection[str] = EXTRAS,
    **options: Any,
) -> Job:
    """Repair several layers, such as the channels of one image, as `denoise_layer` does one.

    The future gives a list with what `denoise_layer` would give for each. Nothing is added
    unless all of them succeed.
    """
    chosen = list(dict.fromkeys(map(unwrapped, layers))) or [None]
    tasks = _tasks(viewer := unwrapped(viewer), chosen, options)
    warn(dict.fromkeys(sentence for task in tasks for sentence in task.idle))
    return cleaning_job(viewer, tasks, extras, is_single=False).start(block)


def detect_layer(viewer: Any, layer: Any, *, block: bool = False, **options: Any) -> Job:
    """Add the mask layer alone, as the Detect button does; the future gives that layer."""
    viewer, layer = unwrapped(viewer), unwrapped(layer)
    options |= {"mask": None} | {
        name: unwrapped(options.get(name)) for name in ("defects", "camera", "protect", "within")
    }
    request = Request.of(viewer, layer, **options)
    warn(request.warnings)

    def work(report: Report) -> tuple[Any, str]:
        cleaner = request.loaded().cleaner(fills=False)
        layout = cleaner.pipeline.layout
        if request.lazy and math.prod(layout.shape) > _EDITABLE:
            mask = array_on_demand(layout, np.dtype(bool), cleaner.mask)
            return mask, "bad pixels are found as they are shown; this mask is too large to paint"
        repairs = cleaner.clean_all(Progress(report, math.prod(layout.shape)))
        mask, found = mask_of(layout, repairs), changes.count(repairs, math.prod(layout.shape))
        return mask, " ".join([*request.warnings, found.sentence("found")])

    def finish(value: tuple[Any, str]) -> Any:
        mask, notes = value[0], {"settings": request.options, "summary": value[1]}
        labels = _layers.show(
            viewer, layer, "mask", as_labels(mask, request.rgb), None, notes, visible=True
        )
        _masks.remember(labels, mask if request.rgb else None)
        return _ready_to_paint(viewer, labels)

    return watched(viewer, [layer], work, finish).start(block)


def find_layer_defects(viewer: Any, layer: Any, *, block: bool = False, **options: Any) -> Job:
    """Calibrate a camera from a layer, and add its defects as a Labels layer.

    The future gives that layer, which serves as `defects` or as `camera`.
    """
    viewer, layer = unwrapped(viewer), unwrapped(layer)
    request = Request.of(viewer, layer, **{**options, "mask": None, "defects": None})

    def work(report: Report) -> Camera:
        planes = Planes.of_array(request.image, request.options["channel_axis"])
        return camera_from([planes], Settings(sensitivity=request.settings.sensitivity), report)

    def finish(camera: Camera) -> Any:
        marks = as_labels(camera.defects, request.rgb)
        notes = {"summary": f"{np.count_nonzero(marks):,} defective pixels found"}
        labels = _layers.show(viewer, layer, "defects", marks, None, notes, visible=True)
        _masks.remember(labels, None, camera)
        return _ready_to_paint(viewer, labels)

    return watched(viewer, [layer], work, finish).start(block)


def _ready_to_paint(viewer: Any, labels: Any) -> Any:
    labels.brush_size = 1
    viewer.layers.selection.active = labels
    return labels
