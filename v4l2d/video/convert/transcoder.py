"""Turning single frames into another format, size or orientation. Importing this loads PyAV."""

import mmap

from v4l2d.video.layout import Layout
from v4l2d.video.output import Output

from .decoders import decoder_for
from .picture import Picture
from .renderer import Renderer


class Transcoder:
    """A decoder and its renderers for a snapshot, whose result goes into no client's buffer."""

    def __init__(self, source: Layout, output: Output) -> None:
        self.source = source
        self._output = output
        self._decoder = decoder_for(source, [output])
        self._renderers: dict[Output, Renderer] = {}
        self._picture: Picture | None = None

    def decode(self, planes: list[memoryview], sequence: int | None = None) -> bool:
        """Whether the frame gave a picture: see `FrameDecoder.decode`."""
        self._picture = None  # Free the last picture before the next is allocated.
        self._picture = self._decoder.decode(planes, sequence)
        return self._picture is not None

    def render(self, output: Output | None = None) -> memoryview | None:
        """The last frame as the transcoder's output or a smaller one, with no padding. None if it gave no picture."""
        if self._picture is None:
            return None
        output = (output or self._output).without_padding()
        if output not in self._renderers:
            self._renderers[output] = Renderer(output)
        renderer = self._renderers[output]
        if renderer.layout.compressed:
            return memoryview(renderer.encode(self._picture))
        memory = mmap.mmap(-1, renderer.layout.buffer_size, mmap.MAP_PRIVATE)
        renderer.render(self._picture, memory)
        return memoryview(memory)[: renderer.layout.frame_size]
