"""A sensor with its defects, each of which stays visible however large the sensor is."""

from collections.abc import Sequence

import numpy as np
from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from ..._base.types import Array

_KINDS = {"warm": "#e69f00", "noisy": "#cc79a7", "bad-line": "#8f8fff"}
_KINDS |= {"dead": "#56b4e9", "stuck": "#f0e442"}
_CHANGES = {"changed": "#ffffff", "healed": "#00d090", "new": "#ff3030"}
COLOURS = _KINDS | _CHANGES  # in the order in which they are drawn


class DefectMap(QWidget):
    """Draws a dot for each defect, and a larger one for each change."""

    def __init__(self) -> None:
        super().__init__()
        self._shape, self.places = (0, 0), dict[str, Array]()
        self.setMinimumHeight(180)

    def show_defects(self, shape: tuple[int, int], places: Array, names: Sequence[str]) -> None:
        """Draw these from now on. `places` is (N, 2), and `names` are keys of `COLOURS`."""
        self._shape, of_each = shape, np.array(names, str)
        self.places = {name: places[of_each == name] for name in COLOURS}
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        height, width = self._shape
        if not height:
            return
        painter, zoom = QPainter(self), min(self.height() / height, self.width() / width)
        painter.translate((self.width() - zoom * width) / 2, 0)
        painter.fillRect(QRectF(0, 0, zoom * width, zoom * height), QColor("black"))
        for name, places in self.places.items():
            size = max(zoom, 2) + 3 * (name in _CHANGES)
            painter.setPen(QPen(QColor(COLOURS[name]), size, cap=Qt.PenCapStyle.SquareCap))
            dots = np.unique(np.rint(zoom * (places + 0.5)), axis=0).tolist()
            painter.drawPoints(QPolygonF([QPointF(x, y) for y, x in dots]))
        painter.end()
