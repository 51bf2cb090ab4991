"""A sortable table of rows that are formatted on demand, and the enlarged view of a change."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import magicgui.widgets
import pandas as pd
from qtpy.QtCore import QAbstractTableModel, QModelIndex, QRectF, QSize, Qt
from qtpy.QtGui import QColor, QImage, QKeyEvent, QPainter, QPaintEvent, QPen
from qtpy.QtWidgets import (
    QAbstractItemView,
    QHeaderView,
    QStyledItemDelegate,
    QStyleOptionViewItem,
    QTableView,
    QWidget,
)

from ..._base.crops import grey_crops
from ..._base.types import Array

RADIUS = 7  # pixels around the one that is enlarged
_CROP, _CAPTION = 90, 17  # screen pixels
_CELL_MARGINS = 8  # screen pixels
_NAME_START = 3  # letters


class Column(NamedTuple):
    """One column of a `TableModel`."""

    sort_by: list[str]  # columns of the model's `rows`
    text: Callable[[Any], str]  # from a row, as a named tuple
    width: int  # in digits; the last column also takes what is left


class TableModel(QAbstractTableModel):
    """Shows a data frame. Only the rows in view are ever formatted, so it may have millions."""

    def __init__(self, columns: Mapping[str, Column], tooltip: Callable[[Any], str]) -> None:
        super().__init__()
        self._titles, self.columns, self._tooltip = [*columns], [*columns.values()], tooltip
        self.rows = self._unsorted = pd.DataFrame()
        self._records: dict[int, Any] = {}
        self._order = -1, Qt.SortOrder.AscendingOrder

    def show_rows(self, rows: pd.DataFrame) -> None:
        """Show these, in their own order unless the user has chosen one."""
        self._unsorted = rows
        self.sort(*self._order)

    def redraw(self) -> None:
        """Have the cells formatted again."""
        if len(self.rows):
            self.dataChanged.emit(
                self.index(0, 0), self.index(len(self.rows) - 1, len(self.columns) - 1)
            )

    def record(self, row: int) -> Any:
        """Return a row as a named tuple, whose `Index` is that of the data frame."""
        if row not in self._records:
            self._records[row] = next(self.rows.iloc[row : row + 1].itertuples())
        return self._records[row]

    def sort(self, column: int, order: Qt.SortOrder = Qt.SortOrder.AscendingOrder) -> None:
        self.beginResetModel()
        self._order, self._records, self.rows = (column, order), {}, self._unsorted
        if column >= 0 and len(self.rows):
            rises = order == Qt.SortOrder.AscendingOrder
            by = self.columns[column].sort_by
            self.rows = self.rows.sort_values(by, ascending=rises, kind="stable")
        self.endResetModel()

    def rowCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.rows)

    def columnCount(self, parent: QModelIndex | None = None) -> int:
        return len(self.columns)

    def headerData(self, section: int, orientation: Qt.Orientation, role: int = 0) -> str | None:
        is_title = orientation == Qt.Orientation.Horizontal and role == Qt.ItemDataRole.DisplayRole
        return self._titles[section] if is_title else None

    def data(self, index: QModelIndex, role: int = 0) -> str | None:
        if role == Qt.ItemDataRole.DisplayRole:
            return self.columns[index.column()].text(self.record(index.row()))
        if role == Qt.ItemDataRole.ToolTipRole:
            return self._tooltip(self.record(index.row()))
        return None


class FileNames(QStyledItemDelegate):
    """Shortens a long name in the middle. Most room goes to its end, with the site and channel."""

    def initStyleOption(self, option: QStyleOptionViewItem | None, index: QModelIndex) -> None:
        super().initStyleOption(option, index)
        assert option is not None
        metrics, name = option.fontMetrics, option.text or ""
        room = option.rect.width() - _CELL_MARGINS
        if metrics.horizontalAdvance(name) > room:
            start = name[:_NAME_START]
            rest = room - metrics.horizontalAdvance(start)
            option.text = start + metrics.elidedText(name, Qt.TextElideMode.ElideLeft, rest)


class Table(QTableView):
    """Shows a `TableModel`. A click on a title sorts it, and a third click restores the order."""

    def __init__(self, model: TableModel, selects_many: bool) -> None:
        super().__init__()
        self.setModel(model)
        self.setSelectionBehavior(QAbstractItemView.SelectionBehavior.SelectRows)
        modes = QAbstractItemView.SelectionMode
        self.setSelectionMode(modes.ExtendedSelection if selects_many else modes.SingleSelection)
        self.setMinimumHeight(110)
        self.setWordWrap(False)
        rows, columns = self.verticalHeader(), self.horizontalHeader()
        assert rows is not None
        assert columns is not None
        rows.hide()
        rows.setDefaultSectionSize(20)
        columns.setMinimumSectionSize(20)
        for number, column in enumerate(model.columns):
            columns.resizeSection(
                number, self.fontMetrics().horizontalAdvance("0" * column.width) + 6
            )
        self.setMinimumWidth(columns.length() + self.fontMetrics().horizontalAdvance("000"))
        columns.setStretchLastSection(True)
        columns.setHighlightSections(False)
        columns.setSortIndicator(-1, Qt.SortOrder.AscendingOrder)
        if hasattr(columns, "setSortIndicatorClearable"):  # from Qt 6.1
            columns.setSortIndicatorClearable(True)
        self.setSortingEnabled(True)

    def sizeHint(self) -> QSize:
        return self.minimumSize()  # it takes whatever room is left

    def selected_rows(self) -> list[int]:
        """Return the numbers of the selected rows."""
        selection = self.selectionModel()
        assert selection is not None
        spans = selection.selection()
        return [
            row for k in range(len(spans)) for row in range(spans[k].top(), spans[k].bottom() + 1)
        ]

    def keyPressEvent(self, event: QKeyEvent | None) -> None:
        if event is not None and event.text().isalpha():  # letters are the viewer's shortcuts
            event.ignore()
        else:
            super().keyPressEvent(event)


def figures_table() -> magicgui.widgets.Table:
    """Return a small table of figures that have been formatted already."""
    table = magicgui.widgets.Table()
    table.read_only = True
    # magicgui's own delegate would print our numbers again, in its own way.
    table.native.setItemDelegate(QStyledItemDelegate(table.native))
    table.native.setMinimumHeight(130)
    table.native.horizontalHeader().setSectionResizeMode(QHeaderView.ResizeMode.Stretch)
    table.native.verticalHeader().setDefaultSectionSize(20)
    return table


class Loupe(QWidget):
    """The surroundings of a pixel before and after, on one grey scale."""

    def __init__(self) -> None:
        super().__init__()
        self.crops: tuple[Array, ...] = ()
        self._at, self._words = (0, 0), ""
        self.setFixedHeight(_CROP + _CAPTION)

    def show_crops(self, *crops: Array, at: tuple[int, int] = (0, 0), words: str = "") -> None:
        """Draw these from now on, with the pixel `at` framed and some `words` beside them."""
        self.crops, self._at, self._words = crops, at, words
        self.update()

    def paintEvent(self, event: QPaintEvent | None) -> None:
        painter, ink, align = QPainter(self), self.palette().text().color(), Qt.AlignmentFlag
        painter.setPen(ink)
        if not self.crops:
            painter.drawText(self.rect(), align.AlignCenter, "Click a row to see it here.")
            painter.end()
            return
        beside = QRectF(2 * (_CROP + 8), 0, self.width() - 2 * (_CROP + 8), self.height())
        lines = [
            self.fontMetrics().elidedText(line, Qt.TextElideMode.ElideMiddle, int(beside.width()))
            for line in self._words.splitlines()
        ]
        painter.drawText(beside, align.AlignTop, "\n".join(lines))
        for k, grey in enumerate(grey_crops(*self.crops)):
            (height, width), (row, col) = grey.shape, self._at
            side, left, pixels = _CROP / max(height, width), k * (_CROP + 8), grey.tobytes()
            picture = QImage(pixels, width, height, width, QImage.Format.Format_Grayscale8)
            painter.drawImage(QRectF(left, 0, side * width, side * height), picture)
            painter.setPen(ink)
            painter.drawText(
                QRectF(left, _CROP, _CROP, _CAPTION), align.AlignCenter, ("before", "after")[k]
            )
            painter.setPen(QPen(QColor("#ff8c00"), 1))
            painter.drawRect(QRectF(left + col * side - 1, row * side - 1, side + 2, side + 2))
        painter.end()
