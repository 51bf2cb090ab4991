"""Lists of the viewer's layers."""

from typing import Any

from magicgui.widgets import ComboBox
from napari.layers import Image, Labels

from .._layers import role_of

AUTOMATIC = "find automatically"


class _Chooser(ComboBox):
    """Follows the layer list. It holds the layers' ids, so that it keeps none alive."""

    def __init__(self, viewer: Any, **options: Any) -> None:
        self._viewer = viewer
        super().__init__(choices=self._entries, **options)
        self.native.setMinimumContentsLength(12)
        self.native.setSizeAdjustPolicy(
            self.native.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )

    def _entries(self, _: Any = None) -> list[tuple[str, str]]:
        raise NotImplementedError

    @property
    def layer(self) -> Any:
        """The chosen layer, or None."""
        return next((x for x in self._viewer.layers if str(x.unique_id) == self.value), None)

    @layer.setter
    def layer(self, layer: Any) -> None:
        self.reset_choices()
        self.value = AUTOMATIC if layer is None else str(layer.unique_id)


class ImageChooser(_Chooser):
    """The image layers; it follows the selection, but not to our own outputs."""

    def _entries(self, _: Any = None) -> list[tuple[str, str]]:
        images = [x for x in self._viewer.layers if isinstance(x, Image)]
        return [(x.name, str(x.unique_id)) for x in images if role_of(x) in (None, "denoised")]

    def follow_selection(self) -> None:
        """Choose the selected layer, if it is one of the user's images."""
        active = self._viewer.layers.selection.active
        if isinstance(active, Image) and active in self._viewer.layers and role_of(active) is None:
            self.layer = active


class MaskChooser(_Chooser):
    """The Labels layers, or none, which is called `nothing`."""

    def __init__(self, viewer: Any, nothing: str = AUTOMATIC, **options: Any) -> None:
        self._nothing = nothing
        super().__init__(viewer, **options)

    def _entries(self, _: Any = None) -> list[tuple[str, str]]:
        labels = [x for x in self._viewer.layers if isinstance(x, Labels)]
        return [(self._nothing, AUTOMATIC), *((x.name, str(x.unique_id)) for x in labels)]
