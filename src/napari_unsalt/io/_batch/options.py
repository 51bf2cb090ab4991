"""How every file of a batch is cleaned."""

from dataclasses import dataclass, field
from typing import Any

from ..._api.placing import GivenCamera
from ..._base.checks import checked_marks
from ..._base.layout import Axis, Layout
from ..._base.settings import Settings
from .._coordinates import Coordinates
from .._formats.image import Image
from .._formats.limits import Limits
from .axes import layout_for, letters_for
from .darks import read_plane


@dataclass(frozen=True)
class Options:
    """The checked arguments of `clean_files`."""

    settings: Settings
    channel_axis: Axis = None
    link_channels: bool = False
    axes: str | None = None
    mask: Any = None
    limits: Limits = field(default_factory=Limits)
    frame_axis: Axis = None
    defects: Any = None
    camera: GivenCamera | None = None
    camera_name: str = ""  # of that one, for the report
    each_file_alone: bool = False
    protect: Any = None

    @property
    def axis_arguments(self) -> dict[str, Any]:
        """Those that say what the axes are."""
        names = "channel_axis", "frame_axis", "link_channels", "axes"
        return {name: getattr(self, name) for name in names}

    def letters(self, image: Image) -> str:
        """Return a letter for each axis of an image."""
        return letters_for(image, self.axes, self.channel_axis)

    def layout(self, image: Image) -> Layout:
        """Return the roles of those axes."""
        link = self.link_channels or self.channel_axis is not None
        return layout_for(image, self.letters(image), link, self.settings.volume, self.frame_axis)

    def marks(self, image: Image, layout: Layout) -> dict[str, Any]:
        """Return the mask, the map of defects and the protected area, as inputs for an image."""
        defects = self.defects
        if isinstance(defects, Coordinates):
            first = next(layout.indices())
            defects = defects.mask(layout.plane_shape, lambda: read_plane(image, layout, first))
        marks = checked_marks(layout, self.mask, defects, self.protect)
        return marks if image.no_data is None else marks | {"reserved": image.no_data}
