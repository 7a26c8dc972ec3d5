"""Handing each frame of a source to its streams, as it is or converted, without waiting for any of them."""

import threading
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from v4l2d import errors
from v4l2d.daemon.sources.frames import Buffer, SourceFrame
from v4l2d.daemon.sources.source import CameraFormat
from v4l2d.daemon.transports.sink import SKIP, Sink
from v4l2d.video import convertible
from v4l2d.video.layout import Layout
from v4l2d.video.output import Output
from v4l2d.video.view import PLAIN, View

from .conversion import Converter, Decoder, Stage
from .stream import ClientStream


class Remains(NamedTuple):
    """What a disconnected stream still ties up."""

    buffers: list[Buffer]
    stages: Sequence[Stage[Any]]


class Router:
    """The `FrameReceiver` of a session. The event loop connects streams, and the source's thread delivers."""

    def __init__(self, wake: Callable[[], None]) -> None:
        """`wake` is called on any thread, when a conversion has failed or a retired buffer has been released."""
        self.view = PLAIN
        self._sequence = -1  # Of the latest frame, also if it was lost.
        self._wake = wake
        # Held while delivering, so that a sink gets nothing once `disconnect` has returned.
        self._lock = threading.Lock()
        self._routes: dict[ClientStream, Converter | None] = {}
        self._converters: dict[Output, Converter] = {}  # By their outputs without the view.
        self._layout: Layout | None = None
        self._decoder: Decoder | None = None
        self._consumers: tuple[Callable[[SourceFrame], None], ...] = ()  # The decoder, or else the converters.
        self._direct: tuple[Sink, ...] = ()
        self._borrowers: dict[Sink, int] = {}  # The dmabuf clients, with their queue lengths.

    def connect(self, stream: ClientStream, camera: CameraFormat, is_converted: bool) -> None:
        """Also for a stream that is connected, after the camera has restarted."""
        with self._lock:
            can_skip_frames = camera.mode.can_skip_frames or is_converted
            stream.sink.set_rates(camera.fps, stream.format.fps if can_skip_frames else 0)
            if camera.layout is not self._layout:
                self._change_layout(camera.layout)
            if stream not in self._routes:
                self._routes[stream] = self._converter_for(stream.format.output) if is_converted else None
                self._regroup()

    def set_view(self, view: View) -> None:
        """Every conversion takes it from its next frame on."""
        if view != self.view:
            with self._lock:
                self.view = view
                for output, converter in self._converters.items():
                    converter.output = replace(output, view=view)
                self._regroup()

    def has_other_route(self, stream: ClientStream, is_converted: bool) -> bool:
        return stream in self._routes and (self._routes[stream] is not None) != is_converted

    def disconnect(self, stream: ClientStream) -> Remains | None:
        """Stop the frames, and retire the buffers that the client may have mapped. None if it was not connected."""
        if stream not in self._routes:
            return None
        with self._lock:
            stages = [stage for stage in (self._routes.pop(stream), self._decoder) if stage]
            self._regroup()
            mapped = stream.sink.take_mapped_buffers()
        for buffer in mapped:
            if not buffer.is_retired:
                buffer.retired_for = stream.client.uid
            buffer.retire(self._wake)
        return Remains(mapped, stages)

    def close(self) -> None:
        """Stop every frame at once, also if a failure has left the routes half changed."""
        with self._lock:
            self._routes, self._direct, self._borrowers, self._consumers = {}, (), {}, ()
            self._regroup()

    def conversion_error(self, stream: ClientStream) -> errors.Error | None:
        if converter := self._routes.get(stream):
            return converter.error or (self._decoder.error if self._decoder else None)
        return None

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
            self._converters[output] = Converter(replace(output, view=self.view), self._lock, self._wake)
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
        if converters and layout and layout.compressed and layout.image.fourcc in convertible.INPUTS:
            self._decoder = self._decoder or Decoder(layout, self._lock, self._wake)
            self._decoder.converters = converters
            self._consumers = (self._decoder.offer,)
        else:
            self._close_decoder()
            self._consumers = tuple(converter.offer for converter in converters)

    # The source's thread calls the rest.

    @property
    def has_readers(self) -> bool:
        return bool(self._direct or self._converters)

    @property
    def has_borrowers(self) -> bool:
        return bool(self._borrowers)

    def next_sequence(self) -> int:
        self._sequence += 1
        return self._sequence

    def deliver(self, frame: SourceFrame) -> None:
        with self._lock:
            for sink in self._direct:
                if (sequence := sink.admit(frame)) != SKIP:
                    sink.send(frame, sequence)
            if self._consumers:
                for consume in self._consumers:
                    consume(frame)

    def lend(self, frame: SourceFrame, spare: int) -> bool:
        """No client gets more than half of the spare buffers, so stalled ones always leave some for a healthy one."""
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
        self._sequence += count
        with self._lock:
            for stream in self._routes:
                stream.sink.collect()
                stream.sink.miss(count)
