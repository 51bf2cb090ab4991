"""What the buttons do, for scripts too."""

import math
from collections.abc import Collection, Generator, Iterable, Iterator
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes

from .._api.camera import Camera
from .._api.defects import Planes, camera_from
from .._base.errors import InputError
from .._base.settings import Settings
from .._base.threads import parallel_map
from ..io._batch.stored_cleaner import Stored
from ..io._formats.image import Calibration
from . import _layers, _looks, _masks, _outputs, _summary
from ._access import unwrapped
from ._cleaning import Cleaning
from ._engine import Pixel, checked_pixels, warn
from ._gl_guard import changing
from ._job import Job, Report, watched
from ._outputs import EXTRAS, as_labels
from ._request import Request

# Up to this size, a lazy image's mask is loaded, to be painted on.
_MAX_EDITABLE_PIXELS = 500_000_000
_MAX_SELECTED = 8  # layers; napari takes seconds to show the controls of many more


@dataclass
class Task:
    """One layer of a run."""

    source: Image
    cleaning: Cleaning
    decisions: dict[Pixel, bool]
    marks: dict[str, Any]  # the layers among its options
    warnings: list[str]
    limits: _looks.Limits
    may_refit: bool

    @classmethod
    def of(
        cls,
        viewer: ViewerModel,
        source: Image,
        sharing: int,
        options: dict[str, Any],
        stored: Stored | None = None,
    ) -> "Task":
        """Check the options, on the main thread. With a batch's `stored` output, only show that."""
        given = {name: options.pop(name, None) for name in ("rejected", "accepted")}
        request = replace(Request.of(viewer, source, **options), sharing=sharing, stored=stored)
        earlier = _layers.output_of(viewer, source, "denoised")
        if earlier is not None and earlier.data.shape == source.data.shape:
            kept = earlier.metadata[_layers.KEY].get("review", {})
            given = {
                name: kept.get(name) if value is None else value for name, value in given.items()
            }
        decisions = {
            pixel: name == "accepted"
            for name, value in given.items()
            for pixel in checked_pixels(() if value is None else value, request.layout.shape)
        }
        marks = {
            name: value for name, value in options.items() if isinstance(value, Labels | Shapes)
        }
        # If the mask came from Detect, the detection settings were used to make it.
        is_detected_mask = "mask" in marks and marks["mask"] is _layers.output_of(
            viewer, source, "mask"
        )
        warnings = request.unused_settings(ignoring_marks=is_detected_mask)
        warnings += request.warnings
        low, high = _outputs.original_limits(source)
        return cls(
            source,
            Cleaning(request),
            decisions,
            marks,
            warnings,
            (low, high),
            _looks.may_be_refitted(source),
        )

    def work(self, report: Report) -> dict[str, Any]:
        """Repair it, and return the notes for its layers."""
        (cleaning := self.cleaning).run(report)
        if self.decisions:
            cleaning.result.decide(self.decisions)
        measures = cleaning.measures
        if self.may_refit and cleaning.result.has_removed(
            self.limits
        ):  # napari took them from defects
            self.limits = _looks.refitted(self.limits, measures.ends)
        names = {name: layer.name for name, layer in self.marks.items()}
        notes = _summary.notes_of(cleaning) | {"needs": _summary.needs_of(cleaning, names)}
        if measures.is_whole:
            notes["estimated_rmse"] = measures.error
        return notes | {"warnings": self.warnings}


def _tasks(viewer: ViewerModel, layers: list[Image], options: dict[str, Any]) -> list[Task]:
    options = {name: unwrapped(value) for name, value in options.items()}
    mask = options.pop("mask", None)
    output_masks = [
        _layers.output_of(viewer, layer, "mask") for layer in layers if layer is not None
    ]
    # One channel's mask does not apply to the others, but those may have their own painted masks.
    is_shared = not any(mask is layer_mask for layer_mask in output_masks) or mask is None
    masks = [mask] * len(layers)
    if not is_shared:
        masks = [m if m is mask or (m and _masks.is_edited(m)) else None for m in output_masks]
    if len(layers) > 1 and any(options.get(name) is not None for name in ("rejected", "accepted")):
        raise InputError("rejected and accepted apply to one layer. Use denoise_layer.")
    tasks = [
        Task.of(viewer, layer, len(layers), options | {"mask": layer_mask})
        for layer, layer_mask in zip(layers, masks, strict=True)
    ]
    requests = Request.together([task.cleaning.request for task in tasks])
    pairs = zip(tasks, requests, strict=True)
    return [replace(task, cleaning=Cleaning(request)) for task, request in pairs]


def cleaning_job(
    viewer: ViewerModel, tasks: list[Task], extras: Collection[str], is_single: bool
) -> Job:
    """Return a job, not yet started, that does the `tasks` and shows their layers."""
    if unknown := {*extras} - {*EXTRAS}:
        raise InputError(f"There is no layer {unknown.pop()!r}. Use {', '.join(EXTRAS)}.")

    present = {task.source for task in tasks if task.source in viewer.layers}

    def work(report: Report) -> list[dict[str, Any]]:
        shares = [0.0] * len(tasks)

        def run_task(number: int) -> dict[str, Any]:
            def report_share(share: float) -> None:
                shares[number] = share
                report(sum(shares) / len(shares))

            return tasks[number].work(report_share)

        # Fitting a small layer keeps only one thread busy. Lazy ones would hold too much at once.
        is_lazy = any(task.cleaning.request.lazy for task in tasks)
        return list((map if is_lazy else parallel_map)(run_task, range(len(tasks))))

    def add(notes: list[dict[str, Any]], shown: list[list[Layer]]) -> Iterator[None]:
        for task, layer_notes, layers in zip(tasks, notes, shown, strict=True):
            if task.source in viewer.layers or task.source not in present:
                show = _outputs.show_denoised
                layers.append(show(viewer, task.source, task.cleaning, task.limits, layer_notes))
                yield
        for task, layer_notes, layers in zip(tasks, notes, shown, strict=True):
            given = task.marks.get("mask")
            for layer in _outputs.show_extras(viewer, task.source, extras, given, layer_notes):
                layers.append(layer)
                yield

    def finish(
        notes: list[dict[str, Any]],
    ) -> Generator[None, None, list[Layer] | list[list[Layer]]]:
        shown: list[list[Layer]] = [[] for _ in tasks]
        viewer.layers.selection.clear()  # or napari would rebuild its controls for each layer
        with changing(viewer) if len(tasks) > _MAX_SELECTED else nullcontext():
            yield from add(notes, shown)
        yield
        if cleaned := [outputs[0] for outputs in shown if outputs and outputs[0] in viewer.layers]:
            viewer.layers.selection.active = cleaned[0]  # which scrolls the list to them
            yield
            if len(cleaned) <= _MAX_SELECTED and all(layer in viewer.layers for layer in cleaned):
                viewer.layers.selection = cleaned
        return shown[0] if is_single else shown

    return watched(viewer, [task.source for task in tasks], work, finish)


def denoise_layer(
    viewer: ViewerModel,
    layer: Image,
    *,
    block: bool = False,
    extras: Collection[str] = EXTRAS,
    **options: Any,
) -> Job:
    """Repair an Image layer in the background, as the Run button does.

    Parameters
    ----------
    viewer : napari.Viewer
        Or a windowless ``napari.components.ViewerModel``.
    layer : napari.layers.Image
        It is hidden afterwards, and never changed. An RGB layer links its colours, and a layer from
        a file takes its axes from that file.
    block : bool
        Whether to wait for the result. The viewer stays responsive meanwhile.
    extras : list of {"cartoon", "texture", "mask"}
        The hidden layers to add beside the denoised one.
    **options
        Those of `denoise`. Wrong ones raise at once. In addition:

        - `mask`, `defects` and `protect` may be Labels layers, and `camera` may be the layer from
        `find_layer_defects`.
        - `protect` may be a Shapes layer, whose shapes apply to every slice.
        - `within` is the opposite of `protect`: nothing changes outside it.
        - `rejected` and `accepted` list the indices of pixels to leave, and to repair, whatever is
        detected. By default they are those of the layer's last run.

    Returns
    -------
    concurrent.futures.Future
        Its result is a list of the denoised layer and the `extras`, which are added or updated. It
        can be cancelled, and is cancelled if the layer is deleted.
    """
    tasks = _tasks(viewer := unwrapped(viewer), [unwrapped(layer)], options)
    warn(tasks[0].warnings)
    return cleaning_job(viewer, tasks, extras, is_single=True).start(block)


def denoise_layers(
    viewer: ViewerModel,
    layers: Iterable[Image],
    *,
    block: bool = False,
    extras: Collection[str] = EXTRAS,
    **options: Any,
) -> Job:
    """Repair several layers, such as the channels of one image.

    Parameters
    ----------
    viewer, block, extras, **options
        As for `denoise_layer`, but without `rejected` and `accepted`.
    layers : list of napari.layers.Image
        The layers to repair.

    Returns
    -------
    concurrent.futures.Future
        Its result has one list for each layer, as from `denoise_layer`. Nothing is added unless all
        the layers succeed.
    """
    if not (chosen := list(dict.fromkeys(map(unwrapped, layers)))):
        raise InputError(_layers.NO_IMAGE_SELECTED)
    tasks = _tasks(viewer := unwrapped(viewer), chosen, options)
    warn(dict.fromkeys(sentence for task in tasks for sentence in task.warnings))
    return cleaning_job(viewer, tasks, extras, is_single=False).start(block)


def detect_layer(viewer: ViewerModel, layer: Image, *, block: bool = False, **options: Any) -> Job:
    """Find a layer's bad pixels and add them as a Labels layer, as the Detect button does.

    Parameters
    ----------
    viewer, layer, block, **options
        As for `denoise_layer`.

    Returns
    -------
    concurrent.futures.Future
        Its result is the Labels layer. It can be edited, and given as `mask` to `denoise_layer`.
    """
    viewer, layer = unwrapped(viewer), unwrapped(layer)
    options |= {"mask": None} | {
        name: unwrapped(options.get(name)) for name in ("defects", "camera", "protect", "within")
    }
    request = Request.of(viewer, layer, **options)
    warn(request.warnings)

    def work(report: Report) -> tuple[Any, str]:
        if request.lazy and math.prod(request.layout.shape) > _MAX_EDITABLE_PIXELS:
            mask = request.result_on_demand(fills=False).mask
            return mask, "bad pixels are found as they are shown; this mask is too large to paint"
        mask, found = request.loaded().detect(report, request.rgb)
        return mask, " ".join([*request.warnings, found.sentence("found")])

    def finish(value: tuple[Any, str]) -> Labels:
        mask, notes = value[0], {"settings": request.options, "summary": value[1]}
        labels = _layers.show(
            viewer, layer, "mask", as_labels(mask, request.rgb), None, notes, visible=True
        )
        _masks.remember(labels, mask if request.rgb else None)
        return _ready_to_paint(viewer, labels)

    return watched(viewer, [layer], work, finish).start(block)


def find_layer_defects(
    viewer: ViewerModel, layer: Image, *, block: bool = False, **options: Any
) -> Job:
    """Calibrate a camera from a layer, and add its defects as a Labels layer.

    Parameters
    ----------
    viewer, layer, block
        As for `denoise_layer`. The layer holds dark frames, or different fields.
    **options
        Of those of `denoise`, `sensitivity` and `channel_axis` are used.

    Returns
    -------
    concurrent.futures.Future
        Its result is the Labels layer, which can be given as `camera` or as `defects`.
    """
    viewer, layer = unwrapped(viewer), unwrapped(layer)
    request = Request.of(viewer, layer, **{**options, "mask": None, "defects": None})

    def work(report: Report) -> Camera:
        planes = Planes.of_array(request.image, request.options["channel_axis"])
        settings = Settings(sensitivity=request.settings.sensitivity)
        known = request.origin.stack.image.calibration if request.origin else Calibration()
        return camera_from([planes], settings, report, known.exposure, known.date)

    def finish(camera: Camera) -> Labels:
        marks = as_labels(camera.defects, request.rgb)
        notes = {"summary": f"{np.count_nonzero(marks):,} defective pixels found"}
        labels = _layers.show(viewer, layer, "defects", marks, None, notes, visible=True)
        _masks.remember(labels, None, camera)
        return _ready_to_paint(viewer, labels)

    return watched(viewer, [layer], work, finish).start(block)


def _ready_to_paint(viewer: ViewerModel, labels: Layer) -> Labels:
    assert isinstance(labels, Labels)
    labels.brush_size = 1
    viewer.layers.selection.active = labels
    return labels
