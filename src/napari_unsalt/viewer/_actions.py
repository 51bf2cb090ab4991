"""What the buttons do, for scripts too."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._api.defects import find_defects
from .._base.findings import Findings
from .._run.graph import Graph
from .._run.idle import idle_settings, warn
from .._run.local import Local
from .._run.pipeline import BLOCK, OUTPUTS, Key
from .._run.start import find_now, run_now
from . import _layers, _masks
from ._access import unwrapped
from ._job import Job, Report
from ._request import Request

_EDITABLE = 500_000_000  # the most pixels of a lazy image whose mask is brought into memory
_FETCHED_BLOCKS = 16


@dataclass(frozen=True)
class _Outputs:
    arrays: dict[str, Any]
    limits: tuple[float, float]
    texture_looks: dict[str, Any]
    notes: dict[str, Any]


def watched(
    viewer: Any, layer: Any, work: Callable[[Report], Any], finish: Callable[[Any], Any]
) -> Job:
    """Return a job that is cancelled if `layer` is deleted, as it is when the viewer closes."""
    job = Job(work, finish)

    def on_removed(event: Any) -> None:
        if event.value is layer:
            job.cancel()

    viewer.layers.events.removed.connect(on_removed)
    job.add_done_callback(lambda _: viewer.layers.events.removed.disconnect(on_removed))
    return job


def _grey(texture: Any, request: Request) -> Any:
    return texture[..., :3].mean(axis=-1) if request.rgb else texture


def _labels(mask: Any, request: Request) -> Any:
    return (mask.any(axis=-1) if request.rgb else mask).astype(np.uint8)


def _in_memory(request: Request, report: Report) -> _Outputs:
    result = run_now(request.pipeline, request.inputs, lambda s: report(s / 2))
    result.split(lambda share: report(0.5 + 0.4 * share))
    arrays = {step: getattr(result, step) for step in OUTPUTS}
    arrays["texture"] = _grey(result.texture, request)
    summary, error = str(result.findings), result.estimate_rmse(lambda _: report(0.9))
    if result.findings.repaired:
        done = replace(result.findings, doubtful=0, stranded=0)
        summary = f"{done}. Estimated error of those: {error:.3g}"
        if result.findings.advice:
            summary += f".\n{result.findings.advice}"
    planes = request.layout.stacked(result.denoised)
    shown = np.stack([planes[plane] for plane in request.planes_on_show[:3]])
    limits, whole = (_layers.limits_for(x, request.rgb) for x in (shown, result.denoised))
    # One bright channel must not leave the one on show black.
    limits = limits if 0 < np.ptp(shown.astype(float)) < (whole[1] - whole[0]) / 4 else whole
    notes = {"summary": summary, "estimated_rmse": error}
    return _Outputs(arrays, limits, _layers.diverging(arrays["texture"]), notes)


def _on_demand(engine: Local, steps: Sequence[str]) -> dict[str, Any]:
    """Return dask arrays that share their work: a slice is repaired once, whichever shows it."""
    arrays = Graph(engine.pipeline, dict.fromkeys(steps, engine)).arrays(steps)
    return dict(zip(steps, arrays, strict=True))


def _lazily(request: Request, report: Report) -> _Outputs:
    """Repair the slice on show here, so that the viewer does not wait for it."""
    engine = request.engine(BLOCK)
    pipeline, planes = engine.pipeline, request.planes_on_show
    keys = [key for plane in planes for row in pipeline.blocks("denoised", plane) for key in row]
    keys = keys[:: -(-len(keys) // _FETCHED_BLOCKS)]
    idle, found = engine.tick, Findings()
    ends: list[float] = []
    engine.tick = lambda _: report(len(ends) / 2 / len(keys))
    for key in keys:
        ends += [engine(key).min(), engine(key).max()]
        found += engine(key._replace(step="count"))
    looks = _layers.diverging(engine(Key("texture", planes[0])))
    engine.tick = idle
    arrays = _on_demand(engine, OUTPUTS)
    arrays["texture"] = _grey(arrays["texture"], request)
    notes = {"summary": f"this slice: {found}. The rest is repaired as it is shown"}
    return _Outputs(arrays, _layers.limits_for(np.array(ends), request.rgb), looks, notes)


def denoise_layer(viewer: Any, layer: Any, *, block: bool = False, **options: Any) -> Job:
    """Repair an Image layer in the background, as the Run button does.

    The options are those of `denoise`, and `mask` and `defects` may be Labels layers. RGB layers
    link their colours by themselves. Wrong options raise at once.

    Returns a `concurrent.futures.Future` of the list of the denoised, cartoon, texture and
    mask layers, which are added or updated. With `block`, or through its ``result()``, you
    wait while the viewer stays alive. It can be cancelled, and is if the layer is deleted.
    """
    viewer, layer = unwrapped(viewer), unwrapped(layer)
    given = options["mask"] = unwrapped(options.get("mask"))
    options["defects"] = unwrapped(options.get("defects"))
    request = Request.of(viewer, layer, **options)
    is_own_mask = given is not None and given is _layers.output_of(viewer, layer, "mask")
    # The settings of detection have had their effect, on a mask that we made.
    idle = idle_settings(replace(request.pipeline, marks=()) if is_own_mask else request.pipeline)
    warn(idle)

    def work(report: Report) -> tuple[_Outputs, Any]:
        outputs = (_lazily if request.lazy else _in_memory)(request, report)
        return outputs, _labels(outputs.arrays["mask"], request)

    def finish(value: tuple[_Outputs, Any]) -> list[Any]:
        outputs, labels = value
        notes = {"settings": request.options, **outputs.notes, "warnings": idle}
        plain = _layers.like_source(layer, outputs.limits)
        looks = {"denoised": plain, "cartoon": plain, "texture": outputs.texture_looks}
        shown = [
            _layers.show(
                viewer, layer, role, outputs.arrays[role], look, notes, visible=role == "denoised"
            )
            for role, look in looks.items()
        ]
        if given is not None and given is _layers.output_of(viewer, layer, "mask"):
            given.metadata[_layers.KEY].update(notes)  # it is an input now: its data stay
            given.visible = False
            shown.append(given)
        else:
            shown.append(_layers.show(viewer, layer, "mask", labels, None, notes, visible=False))
            _masks.remember(shown[-1], outputs.arrays["mask"] if request.rgb else None)
        _layers.bring_forward(viewer, layer, shown[0])
        viewer.layers.selection.active = shown[0]
        return shown

    return watched(viewer, layer, work, finish).start(block)


def detect_layer(viewer: Any, layer: Any, *, block: bool = False, **options: Any) -> Job:
    """Add the mask layer alone, as the Detect button does; the future gives that layer."""
    viewer, layer = unwrapped(viewer), unwrapped(layer)
    options |= {"mask": None, "defects": unwrapped(options.get("defects"))}
    request = Request.of(viewer, layer, **options)

    def work(report: Report) -> tuple[Any, str]:
        if request.lazy and math.prod(request.layout.shape) > _EDITABLE:
            mask = _on_demand(request.engine(BLOCK), ["mask"])["mask"]
            return mask, "bad pixels are found as they are shown; this mask is too large to paint"
        mask, found = find_now(request.pipeline, request.inputs, report)
        return mask, found.sentence("found")

    def finish(value: tuple[Any, str]) -> Any:
        mask, notes = value[0], {"settings": request.options, "summary": value[1]}
        labels = _layers.show(
            viewer, layer, "mask", _labels(mask, request), None, notes, visible=True
        )
        _masks.remember(labels, mask if request.rgb else None)
        return _ready_to_paint(viewer, labels)

    return watched(viewer, layer, work, finish).start(block)


def find_layer_defects(viewer: Any, layer: Any, *, block: bool = False, **options: Any) -> Job:
    """Add a stack's sensor defects as a Labels layer; the future gives that layer."""
    viewer, layer = unwrapped(viewer), unwrapped(layer)
    request = Request.of(viewer, layer, **{**options, "mask": None, "defects": None})

    def work(report: Report) -> Any:
        axis, sensitivity = request.options["channel_axis"], request.settings.sensitivity
        return find_defects(
            request.image, channel_axis=axis, sensitivity=sensitivity, progress=report
        )

    def finish(found: Any) -> Any:
        marks = _labels(found, request)
        notes = {"summary": f"{np.count_nonzero(marks):,} defective pixels found"}
        labels = _layers.show(viewer, layer, "defects", marks, None, notes, visible=True)
        _masks.remember(labels, None)
        return _ready_to_paint(viewer, labels)

    return watched(viewer, layer, work, finish).start(block)


def _ready_to_paint(viewer: Any, labels: Any) -> Any:
    labels.brush_size = 1
    viewer.layers.selection.active = labels
    return labels
