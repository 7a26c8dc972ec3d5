"""Connecting each stream of a node to the frames that it was promised."""

from collections.abc import Callable

from v4l2d.kernel.formats import ImageFormat

from .converter import Converter
from .fanout import Fanout
from .memory import Pool
from .output import Output
from .queues.base import Outlets
from .stream import Stream


class Router:
    def __init__(self, on_conversion_failure: Callable[[Output], None]) -> None:
        self.outlets = Outlets()
        self._on_conversion_failure = on_conversion_failure
        self._converters: dict[Output, Converter] = {}
        self._routes: dict[Stream, Fanout] = {}

    def connect(self, stream: Stream, image: ImageFormat) -> bool:
        """False if the stream's format cannot be made from the camera's."""
        output = stream.format.output
        is_dmabuf = stream.request.transport == "dmabuf"
        if output.is_native(image):
            route = self.outlets.dmabufs if is_dmabuf else self.outlets.frames
        elif output.can_be_made_from(image) and not is_dmabuf:
            if output not in self._converters:
                self._converters[output] = Converter(output, self._on_conversion_failure)
                self.outlets.frames.add(self._converters[output])
            route = self._converters[output].frames
        else:
            return False
        if self._routes.get(stream) is not route:
            self.disconnect(stream, None)
            self._routes[stream] = route
            route.add(stream.sink)
        return True

    def disconnect(self, stream: Stream, camera_pool: Pool | None) -> bool:
        """Stop the frames, and retire what the client has mapped. True if the driver may still fill that."""
        route = self._routes.pop(stream, None)
        if route is None:
            return False
        route.remove(stream.sink)
        output = stream.format.output
        converter = self._converters.get(output)
        if converter and converter.frames is route:
            if stream.sink.shares_memory:
                converter.pool.retire()
            if not route.receivers:
                self.outlets.frames.remove(converter)
                self._converters.pop(output).close()
            return False
        if stream.sink.shares_memory and camera_pool:
            camera_pool.retire()
        return stream.sink.shares_memory
