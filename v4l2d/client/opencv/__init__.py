"""`VideoCapture`, which stands in for OpenCV's class of that name. It never imports OpenCV."""

import importlib.util
import logging
import numbers
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self, Unpack

from v4l2d import errors
from v4l2d.client.frames import Frame
from v4l2d.client.manager import Selector
from v4l2d.client.options import ModeOptions, wait_for
from v4l2d.common.text import quoted, suggestion

from .camera import CaptureSettings, OpenedCamera
from .properties import Prop, checked_number, find_property

_log = logging.getLogger("v4l2d")
_UNKNOWN = -1.0


class OpenOptions(ModeOptions, total=False):
    reconnect: bool | None
    wait: bool | float | None


class VideoCapture:
    """A call that fails returns False, as in OpenCV, and leaves the cause in `error`."""

    def __init__(
        self,
        index: int | Selector | None = None,
        apiPreference: int = 0,
        params: Sequence[float] = (),
        *,
        filename: Selector | None = None,
        **options: Unpack[OpenOptions],
    ) -> None:
        self.error: errors.Error | None = None
        self._source: OpenedCamera | None = None
        self._frame: Frame | None = None
        self._raises = False
        self._logged = ""
        if index is not None or filename is not None:
            self.open(index, apiPreference, params, filename=filename, **options)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def open(
        self,
        index: int | Selector | None = None,
        apiPreference: int = 0,
        params: Sequence[float] = (),
        *,
        filename: Selector | None = None,
        **options: Unpack[OpenOptions],
    ) -> bool:
        """`apiPreference` is ignored. `params` has properties and their values in turn. `filename` is `index`."""
        self.release()
        with self._reporting():
            if (source := filename if index is None else index) is None or None not in (index, filename):
                raise errors.InvalidArgument("Name the camera once, as `index` or as `filename`.")
            self._source = _open(int(source) if isinstance(source, numbers.Integral) else source, params, {**options})
            return True
        return False

    def isOpened(self) -> bool:
        return bool(self._source and self._source.is_open)

    def release(self) -> None:
        """Safe to repeat, and to call while another thread reads."""
        source, self._source, self._frame, self.error = self._source, None, None, None
        if source:
            source.close()

    def grab(self) -> bool:
        self._frame = None
        with self._reporting():
            self._frame = self._opened().next_frame()
            return True
        return False

    def retrieve(self, image: Any = None, flag: int = 0) -> tuple[bool, Any]:
        """A copy of the grabbed frame. It goes into `image` if that is an array of the right shape and type."""
        with self._reporting():
            if not (frame := self._frame):
                raise self.error or errors.InvalidArgument("No frame has been grabbed. Call `grab` first, or `read`.")
            return True, _copy(frame, image)
        return False, None

    def read(self, image: Any = None) -> tuple[bool, Any]:
        return self.retrieve(image) if self.grab() else (False, None)

    def get(self, propId: int) -> float:
        """-1 if the camera has no such property. Programs probe with it, so that is not logged."""
        try:
            return float(self._opened().get(find_property(propId)))
        except errors.Error as error:
            self.error = error
            return _UNKNOWN

    def set(self, propId: int, value: float) -> bool:
        with self._reporting():
            source, prop = self._opened(), find_property(propId)
            source.set(prop, checked_number(prop, value))
            return True
        return False

    def getBackendName(self) -> str:
        return "V4L2D"

    def getExceptionMode(self) -> bool:
        return self._raises

    def setExceptionMode(self, enable: bool) -> None:
        """While it is on, a call that would return False raises its `v4l2d.Error`."""
        self._raises = bool(enable)

    def _opened(self) -> OpenedCamera:
        if (source := self._source) and source.is_open:
            return source
        raise self.error or errors.InvalidArgument("No camera is open. Call `open` first.")

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except errors.Error as error:
            # The same error is raised for each call on a closed camera, and its traceback would grow.
            self.error = error.with_traceback(None)
            if self._raises:
                raise
            if str(error) != self._logged:  # A loop that ignores False must not flood the log.
                self._logged = str(error)
                _log.warning("v4l2d.VideoCapture: %s", error)
        else:
            self.error = None


def _open(index: int | Selector, params: Sequence[float], options: dict[str, Any]) -> OpenedCamera:
    if not importlib.util.find_spec("numpy"):
        raise errors.NotSupported("VideoCapture gives NumPy arrays. Run: pip install numpy")
    for name in options.keys() - OpenOptions.__annotations__.keys():
        raise errors.InvalidArgument(
            f"There is no option {quoted(name)}. {suggestion(name, OpenOptions.__annotations__)}"
        )
    if not isinstance(params, Sequence) or len(params) % 2:
        raise errors.InvalidArgument("`params` takes properties and values in turn: [cv2.CAP_PROP_FPS, 15].")
    wait, settings, later = options.pop("wait", None), CaptureSettings(options), []
    for number, given in zip(params[::2], params[1::2], strict=True):
        prop = find_property(number)
        value = checked_number(prop, given)
        if prop is Prop.OPEN_TIMEOUT_MSEC:
            wait = value / 1000
        elif changed := settings.changed(prop, value):
            settings = changed
        else:
            later.append((prop, value))
    source = wait_for(lambda: OpenedCamera(index, settings), wait)
    try:
        for prop, value in later:
            source.set(prop, value)
    except BaseException:
        source.close()
        raise
    return source


def _copy(frame: Frame, into: Any) -> Any:
    import numpy

    view = numpy.asarray(frame)
    if view.ndim == 1:  # OpenCV gives compressed frames as one row.
        view = view[None]
    if (
        isinstance(into, numpy.ndarray)
        and into.flags.writeable
        and (into.shape, into.dtype) == (view.shape, view.dtype)
    ):
        into[...] = view
        return into
    return view.copy()
