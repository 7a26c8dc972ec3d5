"""Turning single frames into another format, size or orientation. Importing this loads PyAV."""

import mmap

from v4l2d.video import h264
from v4l2d.video.layout import Layout
from v4l2d.video.output import Output

from .decoders import InterFrameDecoder, JpegDecoder, RawReader, jpeg_reduction
from .picture import Picture
from .renderer import Renderer


class Transcoder:
    """For snapshots. A stream shares its decoder with others, and is rendered straight into its clients' buffers."""

    def __init__(self, source: Layout, output: Output) -> None:
        self.source = source
        self._output = output
        self._decoder: RawReader | JpegDecoder | InterFrameDecoder
        if source.image.fourcc in h264.FORMATS:
            self._decoder = InterFrameDecoder(source.image)
        elif source.is_jpeg:  # One picture would not repay the loading of libjpeg-turbo.
            self._decoder = JpegDecoder(source.image, jpeg_reduction(source.image, [output]), tries_turbo=False)
        else:
            self._decoder = RawReader(source)
        self._renderers: dict[Output, Renderer] = {}
        self._picture: Picture | None = None

    def decode(self, planes: list[memoryview], sequence: int | None = None) -> bool:
        """Take a frame, whose planes have no padding. False if it is corrupt.

        H.264 and HEVC need every frame. They give False until a keyframe has come, and again after a gap in
        `sequence`.
        """
        self._picture = None
        if isinstance(self._decoder, RawReader):
            self._picture = self._decoder.copy(planes)
        elif isinstance(self._decoder, JpegDecoder):
            self._picture = self._decoder.decode(planes[0])
        else:
            self._picture = self._decoder.decode(planes[0], sequence)
        return self._picture is not None

    def render(self, output: Output | None = None) -> memoryview | None:
        """The last frame as the transcoder's output or a smaller one, with no padding. None if it gave no picture."""
        if self._picture is None:
            return None
        output = (output or self._output).without_padding()
        if output not in self._renderers:
            self._renderers[output] = Renderer(output, is_stream=False)
        renderer = self._renderers[output]
        if renderer.layout.compressed:
            return memoryview(renderer.encode(self._picture))
        memory = mmap.mmap(-1, renderer.layout.buffer_size, mmap.MAP_PRIVATE)
        renderer.render(self._picture, memory)
        return memoryview(memory)[: renderer.layout.frame_size]
