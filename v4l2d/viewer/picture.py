"""The widget that shows the picture, and lets the user drag a crop rectangle on it."""

from PySide6.QtCore import QPointF, QRectF, QSizeF, Qt, Signal
from PySide6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPainterPath, QPaintEvent, QPen
from PySide6.QtWidgets import QWidget

_BACKGROUND, _TEXT, _SHADE = QColor(22, 24, 29), QColor(200, 204, 212), QColor(0, 0, 0, 150)
_SMALLEST_DRAG = 8


class Picture(QWidget):
    cropped = Signal(QRectF)  # As fractions of the picture.

    def __init__(self) -> None:
        super().__init__()
        self.image = QImage()
        self.notice = ""
        self._is_cropping = False
        self._drag: tuple[QPointF, QPointF] | None = None
        self.setMinimumSize(320, 240)

    def show_image(self, image: QImage) -> None:
        self.image, self.notice = image, ""
        self.update()

    def show_notice(self, text: str) -> None:
        self.image, self.notice = QImage(), text
        self.update()

    def set_cropping(self, is_cropping: bool) -> None:
        self._is_cropping, self._drag = is_cropping, None
        self.setCursor(Qt.CursorShape.CrossCursor if is_cropping else Qt.CursorShape.ArrowCursor)

    def picture_area(self) -> QRectF:
        area = QRectF(QPointF(), QSizeF(self.image.size()).scaled(self.size(), Qt.AspectRatioMode.KeepAspectRatio))
        area.moveCenter(QRectF(self.rect()).center())
        return area

    def _selection(self) -> QRectF:
        return QRectF(*self._drag).normalized().intersected(self.picture_area()) if self._drag else QRectF()

    def paintEvent(self, _: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), _BACKGROUND)
            if self.image.isNull():
                painter.setPen(_TEXT)
                flags = Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap
                painter.drawText(self.rect().adjusted(40, 0, -40, 0), flags, self.notice)
                return
            painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
            painter.drawImage(self.picture_area(), self.image)
            if self._drag:
                outside = QPainterPath()
                outside.addRect(self.picture_area())
                outside.addRect(self._selection())
                painter.fillPath(outside, _SHADE)
                painter.setPen(QPen(Qt.GlobalColor.white, 2))
                painter.drawRect(self._selection())

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if self._is_cropping and not self.image.isNull():
            self._drag = (event.position(), event.position())

    def mouseMoveEvent(self, event: QMouseEvent) -> None:
        if self._drag:
            self._drag = (self._drag[0], event.position())
            self.update()

    def mouseReleaseEvent(self, event: QMouseEvent) -> None:
        self.mouseMoveEvent(event)
        chosen, area = self._selection(), self.picture_area()
        self._drag = None
        if min(chosen.width(), chosen.height()) >= _SMALLEST_DRAG:
            corner, width, height = chosen.topLeft() - area.topLeft(), area.width(), area.height()
            self.cropped.emit(
                QRectF(corner.x() / width, corner.y() / height, chosen.width() / width, chosen.height() / height)
            )
