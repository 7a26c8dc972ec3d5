"""The compressed frames of a node, decoded once on a thread of their own for all of its converters."""

import threading
from collections.abc import Callable
from typing import NamedTuple

from v4l2d.daemon.sources.frames import Frame
from v4l2d.video import h264
from v4l2d.video.footprint import BACKLOG, INTER_FRAME_BACKLOG
from v4l2d.video.layout import Layout

from .converter import Converter, Recipients, count_drop
from .stage import Stage


class _Job(NamedTuple):
    frame: Frame
    data: bytes
    wanted: dict[Converter, Recipients]


class Decoder(Stage[_Job]):
    """For one run of the camera. JPEG frames can be skipped, and those of H.264 and HEVC cannot."""

    def __init__(self, layout: Layout, lock: threading.Lock, on_failure: Callable[[], None]) -> None:
        self.converters: tuple[Converter, ...] = ()
        self._image = layout.image
        self._is_inter_frame = layout.image.fourcc in h264.FORMATS
        super().__init__("decode", lock, on_failure)

    def offer(self, frame: Frame) -> None:
        wanted = {converter: recipients for converter in self.converters if (recipients := converter.admit(frame))}
        if wanted or self._is_inter_frame:
            # A copy is small, while a held buffer has room for a raw frame, and the driver would pin another.
            job = _Job(frame, bytes(frame.tight_planes()[0]), wanted)
            self._submit(job, INTER_FRAME_BACKLOG if self._is_inter_frame else BACKLOG)

    def _drop(self, job: _Job) -> None:
        for recipients in job.wanted.values():
            count_drop(recipients)

    def _work(self) -> None:
        from v4l2d.video.convert.decoders import InterFrameDecoder, JpegDecoder, jpeg_reduction

        jpeg, video = JpegDecoder(self._image), InterFrameDecoder(self._image)
        converters: tuple[Converter, ...] = ()
        for job in self._next_jobs():
            if self._is_inter_frame:
                picture = video.decode(job.data, job.frame.sequence)
            else:
                # For all outputs, also those that skip this frame, so that none changes its sharpness to and fro.
                if converters is not self.converters:
                    converters = self.converters
                    reduction = jpeg_reduction(self._image, [converter.output for converter in converters])
                    jpeg = jpeg if reduction == jpeg.reduction else JpegDecoder(self._image, reduction)
                picture = jpeg.decode(job.data)
            with self._lock:
                for converter, recipients in job.wanted.items():
                    if picture and not self._is_closed:
                        converter.offer_decoded(job.frame, recipients, picture)
                    else:
                        count_drop(recipients)
            del picture
