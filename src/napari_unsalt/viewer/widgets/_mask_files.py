"""Saving and opening masks, defect maps and cameras from the main widget."""

from pathlib import Path
from typing import NamedTuple

from magicgui.widgets import show_file_dialog
from napari.components import ViewerModel

from ..._api.camera import Camera, camera_notes
from ..._base.errors import InputError
from ...io import load_mask, save_mask
from ...io._masks import load_map_image
from .._access import full_resolution
from .._layers import add_mask, output_of
from .._masks import camera_shown_by, mask_data
from ._choosers import ImageChooser, MaskChooser

_READABLE = "Images (*.tif *.tiff *.png *.npy)"
_WRITABLE = "TIFF (*.tif *.tiff)"


def ask_and_save_camera(camera: Camera) -> str | None:
    """Save a camera under a name that the user chooses, and return that; None if they cancel."""
    if path := show_file_dialog("w", "Save camera", "camera.tif", _WRITABLE):
        camera.save(path)
    return path


class MaskFiles(NamedTuple):
    """The actions of the buttons that save and open masks and cameras."""

    viewer: ViewerModel
    image: ImageChooser
    mask: MaskChooser
    defects: MaskChooser

    def save_mask(self) -> None:
        """Save the chosen mask; or else the defect map, or else the mask of the last run."""
        image = self.image.layer
        labels = self.mask.layer or self.defects.layer
        if labels is None and image is not None:
            labels = output_of(self.viewer, image, "mask")
        if labels is None:
            raise InputError("There is no mask to save. Press Detect, or choose a Labels layer.")
        if path := show_file_dialog("w", "Save mask", f"{labels.name}.tif", _WRITABLE):
            shape = () if image is None else tuple(full_resolution(image).shape)
            save_mask(path, mask_data(labels, shape))

    def save_camera(self) -> None:
        """Save the camera that the chosen layer shows."""
        if (camera := camera_shown_by(self.defects.layer)) is None:
            raise InputError(
                "No camera is chosen. Press Find sensor defects; for a painted map, use Save mask."
            )
        ask_and_save_camera(camera)

    def open_mask(self) -> None:
        """Add a saved mask as a layer, and choose it."""
        if name := show_file_dialog("r", "Open mask", None, _READABLE):
            path = Path(name)
            self.mask.layer = add_mask(self.viewer, self.image.layer, load_mask(path), path.stem)

    def open_map(self) -> None:
        """Add a saved camera or defect map as a layer, and choose it."""
        if name := show_file_dialog("r", "Open camera or map", None, _READABLE):
            path = Path(name)
            camera = Camera.load(path) if camera_notes(path) else None
            marks = camera.defects if camera else load_map_image(path)
            self.defects.layer = add_mask(self.viewer, self.image.layer, marks, path.stem, camera)
