"""Small line charts, drawn by Qt in the viewer's theme."""

import math

from qtpy.QtCore import QPointF, QRectF, Qt
from qtpy.QtGui import QColor, QPainter, QPaintEvent, QPen, QPolygonF
from qtpy.QtWidgets import QWidget

from ..._api.evaluation import Scores

_COLOURS = "#56b4e9", "#e69f00", "#009e73"
_LEFT, _LINE = 48, 18  # pixels for the labels


class Curves(QWidget):
    """PSNR, SSIM and GMSD against the round, for each solver."""

    def __init__(self) -> None:
        super().__init__()
        self.curves: dict[str, list[Scores]] = {}
        self.setMinimumHeight(220)
        self.setToolTip("Convergence on the middle of the image, with the true mask.")

    def show_curves(self, curves: dict[str, list[Scores]]) -> None:
        """Draw these from now on."""
        self.curves = curves
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        if not self.curves:
            return
        painter = QPainter(self)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        height, width = (self.height() - 2 * _LINE) / 3, self.width() - _LEFT - 4
        rounds = max(max(map(len, self.curves.values())) - 1, 1)
        for number in range(3):
            self._chart(
                painter, QRectF(_LEFT, _LINE + number * height, width, height - 6), number, rounds
            )
        foot = QRectF(_LEFT, self.height() - _LINE, width, _LINE)
        painter.setPen(self.palette().text().color())
        painter.drawText(foot, Qt.AlignmentFlag.AlignLeft, "round 0")
        painter.drawText(foot, Qt.AlignmentFlag.AlignRight, str(rounds))
        for number, (name, colour) in enumerate(zip(self.curves, _COLOURS, strict=False)):
            painter.setPen(QColor(colour))
            painter.drawText(QPointF(_LEFT + number * width / 3, _LINE - 5), name)
        painter.end()

    def _chart(self, painter: QPainter, box: QRectF, measure: int, rounds: int) -> None:
        lines = [
            [(n, s[measure]) for n, s in enumerate(curve) if math.isfinite(s[measure])]
            for curve in self.curves.values()
        ]
        values = [value for line in lines for _, value in line] or [0.0]
        low, high, align = min(values), max(values), Qt.AlignmentFlag
        painter.setPen(self.palette().text().color())
        painter.drawRect(box)
        side = QRectF(0, box.top(), _LEFT - 3, box.height())
        digits = 4 if measure else 1
        for where, text in (
            (align.AlignTop, f"{high:.{digits}f}"),
            (align.AlignVCenter, Scores._fields[measure].upper()),
            (align.AlignBottom, f"{low:.{digits}f}"),
        ):
            painter.drawText(side, align.AlignRight | where, text)
        across, up = box.width() / rounds, box.height() / (high - low or 1)
        for line, colour in zip(lines, _COLOURS, strict=False):
            painter.setPen(QPen(QColor(colour), 2))
            points = [
                QPointF(box.left() + n * across, box.bottom() - (v - low) * up) for n, v in line
            ]
            painter.drawPolyline(QPolygonF(points))
