"""Laying out the results of the methods side by side, each with its error below it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from napari.components import ViewerModel
from napari.layers import Image, Layer, Points

from .._api.evaluation import Evaluation
from .._base.types import Array
from . import _layers, _looks

_CAPTIONS = "captions"
_GAP = 0.12  # between two pictures, as a share of their size


def show_comparison(
    viewer: ViewerModel, source: Image, stack: tuple[int, ...], found: Evaluation, density: float
) -> Iterator[None]:
    """Add the layers one by one. `stack` is the place of the plane that was tried."""
    steps = np.ceil((1 + _GAP) * np.array(found.noisy.shape[:2])).astype(int)
    captions = {(*stack, 0, 0): "original"}

    def show(
        role: str, plane: Array, looks: dict[str, Any], cell: tuple[int, int], caption: str
    ) -> Layer:
        captions[corner := (*stack, *(steps * cell).tolist())] = caption
        data, notes = plane[(None,) * len(stack)], {"density": density}
        return _layers.show(viewer, source, role, data, looks, notes, visible=True, corner=corner)

    pictures = _looks.looks_of(source)
    errors = _looks.diverging(found.trials["framelet"].error)  # one scale, so that they compare
    for column, (name, trial) in enumerate(found.trials.items(), start=1):
        method, score = name.split()[0], f"{trial.scores.psnr:.1f} dB"
        show(f"restored, {method}", trial.restored, pictures, (0, column), f"{method}, {score}")
        yield
        show(f"error, {method}", trial.error, errors, (1, column), "its error")
        yield
    noisy = show("noisy", found.noisy, pictures, (1, 0), f"{100 * density:.0f} % noise")
    if (old := _layers.output_of(viewer, source, _CAPTIONS)) is not None:
        viewer.layers.remove(old)
    text = {"string": list(captions.values()), "anchor": "upper_left", "color": "yellow", "size": 8}
    place = _layers.placement(source)
    points = Points([*captions], text=text, size=0, name=f"{source.name} {_CAPTIONS}", **place)
    identity = {"layer_id": str(points.unique_id), "source_id": str(source.unique_id)}
    points.metadata[_layers.KEY] = {"role": _CAPTIONS, **identity}
    viewer.add_layer(points)
    viewer.layers.selection.active = noisy  # ready to be cleaned
    viewer.reset_view()
