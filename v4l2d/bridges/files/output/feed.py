"""The bridge as the producer of a virtual camera, in the name of the program that writes to its output file."""

import errno
import logging
import threading
from contextvars import copy_context
from typing import Any

from v4l2d import client
from v4l2d.bridges.files.callers import start_thread
from v4l2d.bridges.files.fuse import errno_of
from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import convertible, pixels
from v4l2d.video.output import colour_encoding

from . import decoder
from .formats import OutputCamera
from .frames import WrittenFrame

log = logging.getLogger(__name__)


class OutputFeed:
    """Its thread sends the newest frame, so that no write() waits for the daemon or for a decoder."""

    def __init__(self, camera: OutputCamera, image: ImageFormat) -> None:
        """Call it within `acting_for`. After a restart of the daemon, the thread feeds as the same program."""
        self.failure = 0  # The errno with which the feed has ended.
        self.is_stopped = False
        self.has_ended = threading.Event()  # The camera is free for another producer.
        self._changed = threading.Condition()
        self._waiting: WrittenFrame | None = None
        self._image, self._decoder = image, _decoder_for(image)
        self._fps = camera.facts.fps
        self._producer = client.VirtualCamera(camera.device, **self._sent_format())
        try:
            context = copy_context()
            start_thread(lambda: context.run(self._run), "output")
        except OSError:
            self._producer.close()
            raise

    def offer(self, frame: WrittenFrame) -> None:
        with self._changed:
            if self._waiting:
                self._waiting.release()
            self._waiting = frame
            self._changed.notify()

    def stop(self) -> None:
        with self._changed:
            self.is_stopped = True
            self._changed.notify()

    def _run(self) -> None:
        try:
            with self._producer:
                while frame := self._next_frame():
                    self._send(frame.image, frame.memory[: frame.size])
                    frame.release()
        except client.Error as error:
            log.warning("A feed has ended: %s", error)
            self.failure = errno_of(error)
        except Exception:
            log.exception("A feed has failed")
            self.failure = errno.EIO
        self.is_stopped, self._waiting = True, None
        self.has_ended.set()
        if self._decoder:
            self._decoder.close()

    def _next_frame(self) -> WrittenFrame | None:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self.is_stopped)
            frame, self._waiting = self._waiting, None
            return None if self.is_stopped else frame

    def _send(self, image: ImageFormat, data: memoryview) -> None:
        if image != self._image:
            if self._decoder:
                self._decoder.close()
            self._image, self._decoder = image, _decoder_for(image)
            self._producer.set_format(**self._sent_format())
        if not self._producer.wait_until_wanted(0):  # Unlike `wanted`, it raises once the feed has ended.
            return
        if not self._decoder:
            self._producer.send(data)
        elif frame := self._decoder.decode(data):
            self._producer.send(frame)

    def _sent_format(self) -> dict[str, Any]:
        image = self._image
        if self._decoder:
            fourcc, (width, height), colours = decoder.FOURCC, self._decoder.size, ("bt601", "limited")
        else:
            fourcc, width, height, colours = image.fourcc, image.width, image.height, colour_encoding(image)
        sent = {"width": width, "height": height, "fps": self._fps, "format": fourcc}
        return sent | {"encoding": colours[0], "range": colours[1]} if convertible.is_yuv(fourcc) else sent


def _decoder_for(image: ImageFormat) -> decoder.JpegDecoder | None:
    return decoder.JpegDecoder(image.width, image.height) if image.fourcc in pixels.JPEG else None
