"""org.v4l2d.Stream1"""

from dataclasses import dataclass
from typing import Any

from v4l2d.common import names
from v4l2d.common.dbus.values import Typed
from v4l2d.daemon.bus.access import ADMINISTER, Access
from v4l2d.daemon.bus.paths import device_path, node_path
from v4l2d.daemon.bus.tree import Interface
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.negotiation.stream_format import StreamFormat
from v4l2d.daemon.streams.manager import StreamManager
from v4l2d.daemon.streams.stream import ClientStream
from v4l2d.video.geometry import Geometry


def describe_format(negotiated: StreamFormat) -> dict[str, Any]:
    return {
        "format": negotiated.output.fourcc,
        "width": negotiated.output.width,
        "height": negotiated.output.height,
        "fps": float(negotiated.fps),
        "frame-size": negotiated.frame_size,
        "bytes-per-line": Typed("au", negotiated.bytes_per_line),
        "transport": negotiated.transport,
        "converted": negotiated.converted,
        "field": negotiated.field,
        "colorspace": negotiated.colorspace,
        "encoding": negotiated.output.encoding,
        "range": negotiated.output.range,
        **describe_geometry(negotiated.geometry),
    }


def describe_geometry(geometry: Geometry) -> dict[str, Any]:
    aspect = Typed("(uu)", geometry.sample_aspect.as_integer_ratio())
    return {"sample-aspect": aspect, "field-order": geometry.field_order}


@dataclass
class StreamInterface(Interface):
    stream: ClientStream
    manager: StreamManager
    access: Access

    def properties(self) -> dict[str, Any]:
        stream, source = self.stream, self.stream.source
        is_plugged = source.present and source.device.present
        return {
            "Device": device_path(source.device) if is_plugged else names.NO_OBJECT,
            "Node": node_path(source) if is_plugged else names.NO_OBJECT,
            "Format": describe_format(stream.format),
            "State": stream.state,
            "Io": stream.io,
            "Via": stream.via,
            "Frames": stream.sink.sent,
            "Dropped": stream.sink.dropped,
            "MeasuredFps": round(stream.sink.measured_fps, 2),
            "Error": stream.cause,
            "ClientPid": stream.client.pid,
            "ClientUid": stream.client.uid,
            "ClientName": stream.client.name,
        }

    async def close(self, client: Client) -> None:
        if client.uid != self.stream.client.uid:
            await self.access.authorize(client, ADMINISTER)
        await self.manager.close(self.stream)
