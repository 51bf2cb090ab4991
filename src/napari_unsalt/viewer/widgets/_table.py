"""The table of changes, and the enlarged view of one of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QRectF, Qt
from qtpy.QtGui import QColor, QImage, QPainter, QPen
from qtpy.QtWidgets import QAbstractItemView, QHeaderView, QTableView, QWidget

from ...core._types import Array

RADIUS = 7  # pixels around the one that is enlarged
_HEADERS = "sure", "layer", "pixel", "old", "new", "kind"
_CAPTION = 18


class ChangeModel(QAbstractTableModel):
    """Rows with a layer, a pixel's place, old, new, kind and confidence. It formats on demand."""

    def __init__(self, verdict: Callable[[int], bool | None]) -> None:
        super().__init__()
        self.rows, self.names, self._verdict = pd.DataFrame(), list[str](), verdict

    def show_rows(self, rows: pd.DataFrame, names: list[str]) -> None:
        """Show these, whose column "layer" counts the `names`."""
        self.beginResetModel()
        self.rows, self.names = rows, names
        self.endResetModel()

    def pixel(self, row: int) -> tuple[int, ...]:
        """Return the place of a row's pixel, on every axis of its image."""
        places = (self.rows[name].iat[row] for name in self.rows if isinstance(name, int))
        return tuple(int(place) for place in places if place >= 0)

    def rowCount(self, parent: Any = None) -> int:
        return len(self.rows)

    def columnCount(self, parent: Any = None) -> int:
        return len(_HEADERS)

    def headerData(self, section: int, orientation: Any, role: int = 0) -> Any:
        is_title = orientation == Qt.Orientation.Horizontal and role == Qt.ItemDataRole.DisplayRole
        return _HEADERS[section] if is_title else None

    def data(self, index: Any, role: int = 0) -> Any:
        if role != Qt.ItemDataRole.DisplayRole:
            return None
        row, header = index.row(), _HEADERS[index.column()]
        if header == "pixel":
            return ", ".join(map(str, self.pixel(row)))
        if header == "sure" and (verdict := self._verdict(row)) is not None:
            return "accepted" if verdict else "rejected"
        value: Any = self.rows["confidence" if header == "sure" else header].iat[row]
        if header == "sure":
            return f"{100 * value:.0f} %"
        return (
            self.names[value]
            if header == "layer"
            else value
            if header == "kind"
            else f"{value:.5g}"
        )


class ChangeTable(QTableView):
    """Shows a `ChangeModel`, a row at a time."""

    def __init__(self, model: ChangeModel) -> None:
        super().__init__()
        self.setModel(model)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        self.setSelectionMode(QAbstractItemView.SelectionMode.SingleSelection)
        self.setToolTip("The least certain come first. Click a row to go to its pixel.")
        self.setMinimumHeight(130)
        rows, columns = self.verticalHeader(), self.horizontalHeader()
        assert rows is not None
        assert columns is not None
        rows.hide()
        rows.setDefaultSectionSize(20)
        columns.setResizeContentsPrecision(30)
        columns.setSectionResizeMode(QHeaderView.ResizeMode.ResizeToContents)
        columns.setMinimumSectionSize(20)
        columns.setStretchLastSection(True)

    def keyPressEvent(self, event: Any) -> None:
        if event.text().isalpha():  # letters are the viewer's shortcuts
            event.ignore()
        else:
            super().keyPressEvent(event)


class Loupe(QWidget):
    """The surroundings of a pixel before and after, on one grey scale."""

    def __init__(self) -> None:
        super().__init__()
        self.crops: tuple[Array, ...] = ()
        self._at = 0, 0
        self.setFixedHeight(120 + _CAPTION)

    def show_crops(self, *crops: Array, at: tuple[int, int] = (0, 0)) -> None:
        """Draw these from now on, with the pixel `at` framed."""
        self.crops, self._at = crops, at
        self.update()

    def _greys(self) -> list[Array]:
        before, after = (
            np.nan_to_num(crop.astype(float), posinf=0, neginf=0) for crop in self.crops
        )
        low, high = np.quantile(after, 0.01), np.quantile(after, 0.995)
        high = low + 1.5 * (high - low or 1)  # what was removed stands out from what is left
        return [
            (255 * ((crop - low) / (high - low)).clip(0, 1)).astype(np.uint8)
            for crop in (before, after)
        ]

    def paintEvent(self, event: Any) -> None:
        painter = QPainter(self)
        painter.setPen(self.palette().text().color())
        if not self.crops:
            painter.drawText(
                self.rect(), Qt.AlignmentFlag.AlignCenter, "Click a row to see it here."
            )
        for k, grey in enumerate(self._greys() if self.crops else ()):
            (height, width), (row, col) = grey.shape, self._at
            side = (self.height() - _CAPTION) / max(height, width)
            box = QRectF(
                self.width() / 2 + (6 if k else -6 - side * width), 0, side * width, side * height
            )
            pixels = grey.tobytes()
            painter.drawImage(
                box, QImage(pixels, width, height, width, QImage.Format.Format_Grayscale8)
            )
            painter.setPen(self.palette().text().color())
            caption = f"{('before', 'after')[k]}: {self.crops[k][row, col]:.5g}"
            foot = QRectF(box.left(), self.height() - _CAPTION, box.width(), _CAPTION)
            painter.drawText(foot, Qt.AlignmentFlag.AlignCenter, caption)
            painter.setPen(QPen(QColor("#ff8c00"), 1))
            painter.drawRect(
                QRectF(box.left() + col * side - 1, row * side - 1, side + 2, side + 2)
            )
        painter.end()
