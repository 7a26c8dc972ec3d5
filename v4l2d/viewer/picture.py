"""The widget that shows the picture, and lets the user drag a crop rectangle on it."""

from PySide6.QtCore import QPointF, QRectF, QSize, QSizeF, Qt, Signal
from PySide6.QtGui import QColor, QImage, QMouseEvent, QPainter, QPainterPath, QPaintEvent, QPen
from PySide6.QtWidgets import QPushButton, QStyle, QVBoxLayout, QWidget

_BACKGROUND, _TEXT, _SHADE = QColor(22, 24, 29), QColor(200, 204, 212), QColor(0, 0, 0, 150)
_BADGE, _RECORDING = QColor(0, 0, 0, 190), QColor(200, 30, 30)
_SMALLEST_DRAG = 8
_BADGE_MARGIN = 12


class PictureView(QWidget):
    cropped = Signal(QRectF)  # As fractions of the picture.
    double_clicked = Signal()
    remedy_chosen = Signal()

    def __init__(self) -> None:
        super().__init__()
        self.image = QImage()
        self.notice = ""
        self.recording = self.watchers = self.caption = ""
        self._sample_aspect = 1.0
        self._is_cropping = False
        self._drag: tuple[QPointF, QPointF] | None = None
        self.setMinimumSize(320, 240)
        self.setFocusPolicy(Qt.FocusPolicy.StrongFocus)
        self.setAccessibleName("Picture")
        self._remedy = QPushButton(self)
        self._remedy.hide()
        self._remedy.setObjectName("remedy")
        self._remedy.clicked.connect(self.remedy_chosen)
        column = QVBoxLayout(self)
        column.setContentsMargins(0, 6 * self.fontMetrics().height(), 0, 0)  # Below the notice, which is centred.
        column.addWidget(self._remedy, alignment=Qt.AlignmentFlag.AlignCenter)

    def show_image(self, image: QImage, sample_aspect: float) -> None:
        self.image, self._sample_aspect, self.notice = image, sample_aspect, ""
        self._remedy.hide()
        self.update()

    def show_notice(self, text: str, remedy: str = "") -> None:
        """`remedy` is the text of a button that goes with it."""
        self.image, self.notice = QImage(), text
        self._remedy.setText(remedy)
        self._remedy.setVisible(bool(remedy))
        self.update()

    def show_recording(self, status: str) -> None:
        self.recording = f"●  {status}" if status else ""
        self.update()

    def show_watchers(self, names: list[str]) -> None:
        self.watchers = f"Also watching: {', '.join(names)}" if names else ""
        self.update()

    def show_caption(self, text: str) -> None:
        self.caption = text
        self.update()

    def square_image(self) -> QImage:
        """With square pixels, as other programs take an image."""
        return self.image.scaled(self._true_size().toSize(), mode=Qt.TransformationMode.SmoothTransformation)

    def set_cropping(self, is_cropping: bool) -> None:
        self._is_cropping, self._drag = is_cropping, None
        self.setCursor(Qt.CursorShape.CrossCursor if is_cropping else Qt.CursorShape.ArrowCursor)

    def picture_area(self) -> QRectF:
        area = QRectF(QPointF(), self._true_size().scaled(self.size(), Qt.AspectRatioMode.KeepAspectRatio))
        area.moveCenter(QRectF(self.rect()).center())
        return area

    def _true_size(self) -> QSizeF:
        return QSizeF(self.image.width() * self._sample_aspect, self.image.height())

    def _selection(self) -> QRectF:
        return QRectF(*self._drag).normalized().intersected(self.picture_area()) if self._drag else QRectF()

    def paintEvent(self, _: QPaintEvent) -> None:
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), _BACKGROUND)
            if self.image.isNull():
                painter.setPen(_TEXT)
                flags = Qt.AlignmentFlag.AlignCenter | Qt.TextFlag.TextWordWrap
                painter.drawText(self.rect().adjusted(40, 0, -40, 0), flags, self.notice)
            else:
                self._paint_image(painter)
            side = Qt.AlignmentFlag
            self._paint_badge(painter, self.recording, _RECORDING, side.AlignTop | side.AlignLeft, 0.3)
            self._paint_badge(painter, self.watchers, _BADGE, side.AlignTop | side.AlignRight, 0.6)
            self._paint_badge(painter, self.caption, _BADGE, side.AlignBottom | side.AlignHCenter, 0.9)

    def _paint_image(self, painter: QPainter) -> None:
        painter.setRenderHint(QPainter.RenderHint.SmoothPixmapTransform)
        painter.drawImage(self.picture_area(), self.image)
        if self._drag:
            outside = QPainterPath()
            outside.addRect(self.picture_area())
            outside.addRect(self._selection())
            painter.fillPath(outside, _SHADE)
            painter.setPen(QPen(Qt.GlobalColor.white, 2))
            painter.drawRect(self._selection())

    def _paint_badge(self, painter: QPainter, text: str, colour: QColor, place: Qt.AlignmentFlag, share: float) -> None:
        """It takes at most `share` of the width."""
        if not text:
            return
        metrics = painter.fontMetrics()
        text = metrics.elidedText(text, Qt.TextElideMode.ElideRight, int(self.width() * share))
        size = QSize(metrics.horizontalAdvance(text) + 2 * _BADGE_MARGIN, metrics.height() + _BADGE_MARGIN)
        room = self.rect().adjusted(_BADGE_MARGIN, _BADGE_MARGIN, -_BADGE_MARGIN, -_BADGE_MARGIN)
        box = QStyle.alignedRect(self.layoutDirection(), place, size, room)
        shape = QPainterPath()
        shape.addRoundedRect(box, box.height() / 2, box.height() / 2)
        painter.setRenderHint(QPainter.RenderHint.Antialiasing)
        painter.fillPath(shape, colour)
        painter.setPen(Qt.GlobalColor.white)
        painter.drawText(box, Qt.AlignmentFlag.AlignCenter, text)

    def mousePressEvent(self, event: QMouseEvent) -> None:
        if self._is_cropping and not self.image.isNull():
            self._drag = (event.position(), event.position())

    def mouseDoubleClickEvent(self, event: QMouseEvent) -> None:
        if self._is_cropping:
            self.mousePressEvent(event)
        elif event.button() == Qt.MouseButton.LeftButton:
            self.double_clicked.emit()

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
