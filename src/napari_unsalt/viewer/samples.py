"""Noisy samples: simulated, or made from images that come with scikit-image."""

from typing import Any

import numpy as np
from skimage import data

from .._api.add_noise import add_noise
from ._specimen import from_a_worn_camera, simulated_channels

LayerData = list[tuple[Any, dict[str, Any], str]]


def cell() -> LayerData:
    """Return a quantitative phase image of a cell, with 20 % salt and pepper."""
    return [(add_noise(data.cell(), 0.2), {"name": "cell"}, "image")]


def tissue() -> LayerData:
    """Return stained colon tissue in RGB, with 30 % salt and pepper."""
    return [(add_noise(data.immunohistochemistry(), 0.3), {"name": "tissue", "rgb": True}, "image")]


def time_lapse() -> LayerData:
    """Return the cell drifting past a simulated camera with hot pixels and a warm column."""
    rng, scene = np.random.default_rng(0), data.cell()
    photons = np.stack([scene[180 + 2 * t :, 150 + t :][:320, :360] for t in range(24)])
    frames = 100.0 + rng.poisson(photons)
    frames += (rng.random(frames.shape[1:]) < 0.002) * np.exp(rng.uniform(3, 7, frames.shape[1:]))
    frames[:, :, 90] += 12
    return [(frames.astype(np.uint16), {"name": "time-lapse"}, "image")]


def channels() -> LayerData:
    """Return a simulated z-stack of cells in four channels, from a camera with defects."""
    return [(stack, meta, "image") for stack, meta in simulated_channels()]


def worn_camera() -> LayerData:
    """Return three of those channels from a camera with hundreds of hot pixels and a bad column."""
    return [(stack, meta, "image") for stack, meta in from_a_worn_camera()]


def demo() -> None:
    """Open napari with a noisy sample and the Unsalt widget. This is ``unsalt-demo``."""
    import napari

    from .widgets._warm_up import warm_up

    warm_up(np.dtype(np.uint16))
    viewer = napari.Viewer()
    viewer.open_sample("napari-unsalt", "worn_camera")
    viewer.layers.select_all()
    viewer.window.add_plugin_dock_widget("napari-unsalt", "Remove impulse noise")
    viewer.reset_view()
    napari.run()
