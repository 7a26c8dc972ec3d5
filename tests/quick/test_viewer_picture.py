"""The shape of the viewer's picture, and interlaced frames."""

import numpy
import pytest
from PySide6.QtGui import QAction, QGuiApplication

from tests.rig.footage import camera_playing
from tests.rig.hardware import TV_CARD
from tests.support.viewer import app as app
from v4l2d.simulator.spec import TV


def drawn(app):
    """The red of each pixel on the screen."""
    image = app.window.picture.grab().toImage()
    return numpy.array(image.constBits()).reshape(image.height(), -1, 4)[:, : image.width(), 2].astype(int)


def combed(width, height):
    """YUYV with a white bar that has moved between the two fields."""
    frame = numpy.full((height, width, 2), (16, 128), "u1")
    frame[0::2, : width // 4, 0] = frame[1::2, width // 4 : width // 2, 0] = 235
    return frame.tobytes()


def combing(app):
    picture = app.window.picture.image
    column = [picture.pixelColor(picture.width() // 8, row).red() for row in range(picture.height())]
    return numpy.abs(numpy.diff(column)).max()


@pytest.mark.parametrize(("standard", "height", "aspect"), [("PAL", 576, 59 / 54), ("NTSC", 480, 10 / 11)])
def test_tv_pictures_have_their_true_shape(rig, app, standard, height, aspect):
    rig.plug(TV_CARD)
    app.choose("standard", standard)
    app.shows(720, height)
    screen = drawn(app)
    rows, columns = (screen != 22).any(1).sum(), (screen != 22).any(0).sum()
    assert columns / rows == pytest.approx(720 * aspect / height, rel=0.01)
    app.press("Ctrl+C")
    assert QGuiApplication.clipboard().image().size().toTuple() == (round(720 * aspect), height)
    QGuiApplication.clipboard().clear()


def test_interlaced_frames_are_shown_without_combing_unless_that_is_turned_off(rig, app):
    camera_playing(rig, "YUYV", (720, 576), [combed(720, 576)], inputs=(TV,))
    app.shows(720, 576)
    assert combing(app) <= 2 and app.window.picture.image.pixelColor(90, 288).red() > 250
    next(action for action in app.window.findChildren(QAction) if "Deinterlace" in action.text()).trigger()
    app.until(lambda: combing(app) > 250)


def test_progressive_frames_keep_every_row(rig, app):
    camera_playing(rig, "YUYV", (320, 240), [combed(320, 240)])
    app.shows(320, 240)
    assert combing(app) > 250
