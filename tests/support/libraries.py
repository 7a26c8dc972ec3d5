"""Converting without the system's optional libraries."""

from contextlib import contextmanager
from unittest.mock import patch

from v4l2d.video.convert import turbo, yuv


@contextmanager
def ffmpeg_alone():
    """As after a plain `pip install`."""
    assert turbo.library() and yuv.library(), "install libturbojpeg and libyuv: the tests run with and without them"
    with patch.object(turbo, "library", lambda: None), patch.object(yuv, "library", lambda: None):
        yield
