"""Lists of the viewer's layers."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar, cast

from magicgui.widgets import ComboBox
from napari.components import ViewerModel
from napari.layers import Image, Labels, Layer, Shapes

from ..._base.errors import InputError
from .._layers import NO_IMAGE_SELECTED, is_input, role_of, source_of
from .._masks import camera_shown_by

AUTOMATIC = "find automatically"
_SELECTED = "selected"


_Chosen = TypeVar("_Chosen", bound=Layer)


class _Chooser(ComboBox, Generic[_Chosen]):
    """Follows the layer list. It holds the layers' ids, so that it keeps none alive."""

    def __init__(self, viewer: ViewerModel, **options: Any) -> None:
        self._viewer = viewer
        super().__init__(choices=self._entries, **options)
        self.native.setMinimumContentsLength(7)
        self.native.setSizeAdjustPolicy(
            self.native.SizeAdjustPolicy.AdjustToMinimumContentsLengthWithIcon
        )

    def _offered(self) -> tuple[list[tuple[str, str]], Sequence[Layer]]:
        """Return the entries that are no layer, and the layers."""
        raise NotImplementedError

    def _entries(self, _: Any = None) -> list[tuple[str, str]]:
        special, layers = self._offered()
        entries = dict(special)
        for layer in layers:
            label = layer.name
            while label in entries:  # magicgui knows an entry by its label
                label += " (layer)"
            entries[label] = str(layer.unique_id)
        return list(entries.items())

    @property
    def layer(self) -> _Chosen | None:
        """The chosen layer, or None."""
        value = self.value
        chosen = next((x for x in self._viewer.layers if str(x.unique_id) == value), None)
        return cast("_Chosen | None", chosen)

    @layer.setter
    def layer(self, layer: _Chosen | None) -> None:
        self.reset_choices()
        self.value = AUTOMATIC if layer is None else str(layer.unique_id)


class ImageChooser(_Chooser[Image]):
    """The image layers. It follows the selection, in which an output stands for its source."""

    def __init__(self, viewer: ViewerModel, several: bool = False, **options: Any) -> None:
        self._several, self._selected = several, list[str]()
        super().__init__(viewer, **options)

    def _chosen(self) -> list[Image]:
        images = (x for x in self._viewer.layers if isinstance(x, Image))
        return [x for x in images if str(x.unique_id) in self._selected]

    def _offered(self) -> tuple[list[tuple[str, str]], Sequence[Layer]]:
        images = [x for x in self._viewer.layers if isinstance(x, Image)]
        count = len(self._chosen())
        special = [(f"{count} selected layers", _SELECTED)] if count > 1 else []
        return special, [x for x in images if is_input(x) or role_of(x) == "denoised"]

    @property
    def layers(self) -> list[Image]:
        """The chosen layers, from the bottom up."""
        if self.value == _SELECTED:
            return self._chosen()
        return [layer] if (layer := self.layer) is not None else []

    def require_layer(self) -> Image:
        """Return the chosen layer, or tell the user to choose one."""
        if (layer := self.layer) is None:
            raise InputError(NO_IMAGE_SELECTED)
        return layer

    def follow_selection(self) -> None:
        """Choose the user's images among the selected layers, if there are any."""
        viewer, before = self._viewer, self.layers
        selected = [x for x in viewer.layers.selection if x in viewer.layers]
        images = {source_of(viewer, x) for x in selected if isinstance(x, Image)}
        images = set(filter(is_input, images))
        # A click on one channel's result, to adjust it, must not deselect the other channels.
        if not images or (images <= {*before} and not any(map(is_input, selected))):
            return
        if len(images) > 1 and not self._several:
            return
        self._selected = [str(x.unique_id) for x in images]
        with self.changed.blocked():
            self.reset_choices()
            self.value = _SELECTED if len(images) > 1 else self._selected[0]
        if self.layers != before:
            self.changed.emit(self.value)


class MaskChooser(_Chooser[Labels]):
    """The Labels layers, or none, which is called `nothing`."""

    def __init__(self, viewer: ViewerModel, nothing: str = AUTOMATIC, **options: Any) -> None:
        self._nothing = nothing
        super().__init__(viewer, **options)

    def _offered(self) -> tuple[list[tuple[str, str]], Sequence[Layer]]:
        labels = [x for x in self._viewer.layers if isinstance(x, Labels)]
        return [(self._nothing, AUTOMATIC)], labels


class CameraChooser(MaskChooser):
    """The Labels layers that stand for a camera, or none."""

    def _offered(self) -> tuple[list[tuple[str, str]], Sequence[Layer]]:
        special, labels = super()._offered()
        return special, list(filter(camera_shown_by, labels))


class RegionChooser(_Chooser[Layer]):
    """The user's own Shapes and Labels layers, or none, which is called `nothing`."""

    def __init__(
        self,
        viewer: ViewerModel,
        nothing: str,
        kinds: tuple[type[Layer], ...] | type[Layer] = (Shapes, Labels),
        **options: Any,
    ) -> None:
        self._nothing, self._kinds = nothing, kinds
        super().__init__(viewer, **options)

    def _offered(self) -> tuple[list[tuple[str, str]], Sequence[Layer]]:
        drawn = [x for x in self._viewer.layers if isinstance(x, self._kinds) and not role_of(x)]
        return [(self._nothing, AUTOMATIC)], drawn
