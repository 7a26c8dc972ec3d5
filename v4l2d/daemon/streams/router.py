"""Handing each frame of a node to its streams, as it is or converted, without waiting for any of them."""

import threading
from collections.abc import Callable

from v4l2d.daemon.negotiation.demand import CameraFormat
from v4l2d.daemon.sources.frames import Frame
from v4l2d.daemon.transports.sink import SKIP, Sink
from v4l2d.video import convertible
from v4l2d.video.layout import Layout
from v4l2d.video.output import Output
from v4l2d.video.recipe import direct_reduction

from .conversion import Converter, Decoder
from .stream import Stream


class Router:
    """It outlives any one run of the camera. The event loop connects streams, and the capture thread delivers."""

    def __init__(self, wake: Callable[[], None]) -> None:
        """`wake` is called on any thread, when the session has to look at a conversion, a buffer or the queue."""
        self.sequence = -1  # Of the latest frame, also if it was lost.
        self.wake = wake
        # Held while delivering, so that a sink gets nothing once `disconnect` has returned.
        self._lock = threading.Lock()
        self._routes: dict[Stream, Converter | None] = {}
        self._converters: dict[Output, Converter] = {}
        self._layout: Layout | None = None
        self._decoder: Decoder | None = None
        self._consumers: tuple[Callable[[Frame], None], ...] = ()  # All that takes frames, but for the direct sinks.
        self._direct: tuple[Sink, ...] = ()
        self._borrowers: dict[Sink, int] = {}  # The dmabuf clients, with their queue lengths.

    def connect(self, stream: Stream, camera: CameraFormat) -> bool:
        """False if the stream's format cannot be made from the camera's."""
        stream.source, stream.is_converted = camera.layout, not stream.takes_as_is(camera.layout)
        if stream.is_converted and not stream.format.demand.can_be_converted_from(camera.layout.image.fourcc):
            self.disconnect(stream)
            return False
        if stream in self._routes and (self._routes[stream] is not None) != stream.is_converted:
            self.disconnect(stream)
        with self._lock:
            can_skip_frames = camera.mode.can_skip_frames or stream.is_converted
            stream.sink.set_rates(camera.fps, stream.format.fps if can_skip_frames else 0)
            if camera.layout is not self._layout:
                self._change_layout(camera.layout)
            if stream not in self._routes:
                self._routes[stream] = self._converter_for(stream.format.output) if stream.is_converted else None
                self._regroup()
        return True

    def disconnect(self, stream: Stream) -> None:
        """Stop the frames, and retire the buffers that the client may have mapped."""
        if stream not in self._routes:
            return
        with self._lock:
            stages = (*stream.last_stages, self._routes.pop(stream), self._decoder)
            self._regroup()
            stream.last_stages = [stage for stage in stages if stage and stage.is_closing]
            mapped = stream.sink.take_mapped_buffers()
        for buffer in mapped:
            if not buffer.is_retired:
                buffer.retired_for = stream.client.uid
            buffer.retire(self.wake)
        stream.exposed = [buffer for buffer in (*stream.exposed, *mapped) if buffer.is_being_filled]

    def conversion_has_failed(self, stream: Stream) -> bool:
        converter = self._routes.get(stream)
        return converter is not None and (converter.has_failed or bool(self._decoder and self._decoder.has_failed))

    def _change_layout(self, layout: Layout) -> None:
        self._layout = layout
        self._close_decoder()
        self._regroup()

    def _close_decoder(self) -> None:
        if self._decoder:
            self._decoder.close()
            self._decoder = None

    def _converter_for(self, output: Output) -> Converter:
        if output not in self._converters:
            self._converters[output] = Converter(output, self._lock, self.wake)
        return self._converters[output]

    def _regroup(self) -> None:
        direct = [stream for stream, converter in self._routes.items() if converter is None]
        self._direct = tuple(stream.sink for stream in direct if not stream.request.borrows_buffers)
        self._borrowers = {stream.sink: stream.request.queue for stream in direct if stream.request.borrows_buffers}
        for output, converter in list(self._converters.items()):
            converter.sinks = tuple(stream.sink for stream, route in self._routes.items() if route is converter)
            if not converter.sinks:
                self._converters.pop(output).close()
        layout, converters = self._layout, tuple(self._converters.values())
        if layout and _needs_decoder(layout, converters):
            self._decoder = self._decoder or Decoder(layout, self._lock, self.wake)
            self._decoder.converters = converters
            self._consumers = (self._decoder.offer,)
        else:
            self._close_decoder()
            self._consumers = tuple(converter.offer for converter in converters)

    # The capture thread calls the rest.

    @property
    def has_readers(self) -> bool:
        return bool(self._direct or self._converters)

    @property
    def has_borrowers(self) -> bool:
        return bool(self._borrowers)

    def deliver(self, frame: Frame) -> None:
        with self._lock:
            for sink in self._direct:
                if (sequence := sink.admit(frame)) != SKIP:
                    sink.send(frame, sequence)
            if self._consumers:
                for consume in self._consumers:
                    consume(frame)

    def lend(self, frame: Frame, spare: int) -> bool:
        """Offer the driver's own buffer to the dmabuf clients. The driver can do without `spare` more of them.

        No client gets more than half of those, so that stalled clients always leave some for a healthy one.
        Returns whether a client that holds nothing had to go without all the same.
        """
        with self._lock:
            for sink, queue in self._borrowers.items():
                sink.room = min(queue, (spare + 1) // 2)
                if (sequence := sink.admit(frame)) != SKIP:
                    sink.send(frame, sequence)
            return spare <= 0 and not all(sink.collect() for sink in self._borrowers)

    def collect_loans(self) -> None:
        with self._lock:
            for sink in self._borrowers:
                sink.collect()

    def miss(self, count: int) -> None:
        self.sequence += count
        with self._lock:
            for stream in self._routes:
                stream.sink.collect()
                stream.sink.miss(count)


def _needs_decoder(layout: Layout, converters: tuple[Converter, ...]) -> bool:
    if len(converters) == 1 and direct_reduction(layout.image, converters[0].output) is not None:
        return False
    return bool(converters) and layout.compressed and layout.image.fourcc in convertible.INPUTS
