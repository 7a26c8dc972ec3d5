"""The picture, from its input to its streams: org.v4l2d.VideoCapture1, Crop1, Tuner1 and Stream1."""

from dataclasses import dataclass
from typing import Any

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.dbus.values import Typed
from v4l2d.daemon.bus.access import ADMINISTER, Access
from v4l2d.daemon.bus.options import capture_request, snapshot_request
from v4l2d.daemon.bus.tree import Interface, device_path, node_path, stream_path
from v4l2d.daemon.devices.device import PluggedDevice
from v4l2d.daemon.negotiation.request import Client
from v4l2d.daemon.negotiation.stream_format import StreamFormat
from v4l2d.daemon.sources.source import CameraFormat, Source
from v4l2d.daemon.sources.v4l2.inputs import current_tuner
from v4l2d.daemon.sources.v4l2.probe import CropState, VideoState
from v4l2d.daemon.sources.v4l2.settings import InputSettings
from v4l2d.daemon.streams.manager import StreamManager
from v4l2d.daemon.streams.snapshot import take_snapshot
from v4l2d.daemon.streams.stream import ClientStream
from v4l2d.kernel.constants import TunerType, name_of
from v4l2d.kernel.crop import CropLimits, Rect
from v4l2d.kernel.formats import FormatInfo, FrameSize
from v4l2d.kernel.inputs import Timings, list_timings
from v4l2d.video.geometry import Geometry


@dataclass
class VideoCaptureInterface(Interface):
    source: Source
    manager: StreamManager
    inputs: InputSettings | None  # Only a V4L2 node has inputs, standards and timings.

    def properties(self) -> dict[str, Any]:
        video = self.inputs.node.info.video if self.inputs else VideoState()
        camera = self.manager.camera_format(self.source)
        default = {"format": video.current_fourcc, "width": video.current_size[0], "height": video.current_size[1]}
        return {
            "Mode": _describe_mode(camera) if camera else {},
            "DefaultFormat": default if video.current_fourcc else {},
            "Inputs": [
                {"index": entry.index, "name": entry.name, "type": entry.type, "status": Typed("as", entry.status)}
                for entry in video.inputs
            ],
            "Input": video.configuration.input,
            "AudioInputs": [{"index": entry.index, "name": entry.name} for entry in video.audio_inputs],
            "AudioInput": video.audio_input,
            "Standards": [standard.name for standard in video.standards],
            "Standard": video.configuration.standard.name if video.configuration.standard else "",
            "Timings": _describe_timings(video.configuration.timings) if video.configuration.timings else {},
        }

    async def capture(self, client: Client, options: dict[str, object]) -> tuple[int, str, dict[str, Any]]:
        stream = await self.manager.open(self.source, capture_request(options), client)
        return stream.sink.client_descriptor, stream_path(stream), _describe_format(stream.format)

    async def snapshot(self, client: Client, options: dict[str, object]) -> tuple[bytes, dict[str, Any]]:
        request, kind = snapshot_request(options)
        picture, output, geometry = await take_snapshot(self.manager, self.source, request, client, kind)
        return picture, {"type": kind, "width": output.width, "height": output.height, **_describe_geometry(geometry)}

    async def list_formats(self, _: Client) -> list[dict[str, Any]]:
        return [
            _describe_listed(entry) | {"sideways": self.source.view.turn.is_sideways}
            for entry in self.source.modes().formats
        ]

    async def try_format(self, _: Client, options: dict[str, object]) -> dict[str, Any]:
        return _describe_format(await self.manager.try_format(self.source, capture_request(options)))

    async def set_input(self, _: Client, index: int) -> None:
        await self._inputs().set_input(index)

    async def set_audio_input(self, _: Client, index: int) -> None:
        await self._inputs().set_audio_input(index)

    async def set_standard(self, _: Client, name: str) -> None:
        await self._inputs().set_standard(name)

    async def list_timings(self, _: Client) -> list[dict[str, Any]]:
        return [_describe_timings(timings) for timings in await self._inputs().node.run(list_timings)]

    async def set_timings(self, _: Client, name: str) -> None:
        await self._inputs().set_timings(name)

    def _inputs(self) -> InputSettings:
        if self.inputs is None:
            raise errors.NotSupported(f"{self.source.title} has no inputs, standards or timings.")
        return self.inputs


def _describe_mode(camera: CameraFormat) -> dict[str, Any]:
    image = camera.layout.image
    return {"format": image.fourcc, "width": image.width, "height": image.height, "fps": round(float(camera.fps), 3)}


def _describe_timings(timings: Timings) -> dict[str, Any]:
    return {
        "name": timings.name,
        "width": timings.width,
        "height": timings.height,
        "interlaced": timings.interlaced,
        "pixel-clock": Typed("t", timings.pixel_clock),
        "fps": round(timings.fps, 3),
    }


def _describe_listed(entry: FormatInfo) -> dict[str, Any]:
    return {
        "format": entry.fourcc,
        "description": entry.description,
        "compressed": entry.compressed,
        "sizes": Typed("aa{sv}", [_describe_size(size) for size in entry.sizes]),
    }


def _describe_size(size: FrameSize) -> dict[str, Any]:
    described: dict[str, Any] = {}
    for side, span in (("width", size.width), ("height", size.height)):
        spread = {f"min-{side}": span.low, f"max-{side}": span.high, f"step-{side}": span.step}
        described |= {side: span.low} if size.is_discrete else spread
    if rates := size.rate_range:
        return described | {"min-fps": rates.low, "max-fps": rates.high, "interval-step": rates.interval_step}
    return described | {"rates": Typed("ad", [round(rate, 3) for rate in size.rates])}


@dataclass
class CropInterface(Interface):
    settings: InputSettings

    def properties(self) -> dict[str, Any]:
        return _describe_crop(self.settings.node.info.crop)

    async def set_crop(self, _: Client, wanted: list[int]) -> Rect:
        return await self.settings.set_crop(Rect(*wanted))

    async def reset_crop(self, _: Client) -> None:
        await self.settings.set_crop(None)


@dataclass
class FixedCropInterface(Interface):
    """`Crop1` of a camera that is no kernel node."""

    device: PluggedDevice

    def properties(self) -> dict[str, Any]:
        return _describe_crop(CropState({"capture": limits} if (limits := self.device.crop_limits) else {}))

    async def set_crop(self, _: Client, wanted: list[int]) -> Rect:
        raise errors.NotSupported(f"{self.device.name} cannot crop. The control `digital_zoom` enlarges a part.")

    async def reset_crop(self, _: Client) -> None:
        """It always has its default."""


def _describe_crop(state: CropState) -> dict[str, Any]:
    limits = state.limits.get("capture", CropLimits())
    return {
        "Available": "capture" in state.limits,
        "Settable": state.settable,
        "Bounds": limits.bounds,
        "Default": limits.default,
        "Current": state.current or limits.default,
        "PixelAspect": limits.pixel_aspect,
        "ByType": {name: _describe_limits(each) for name, each in state.limits.items()},
    }


def _describe_limits(limits: CropLimits) -> dict[str, Typed]:
    return {
        "bounds": Typed("(iiuu)", limits.bounds),
        "default": Typed("(iiuu)", limits.default),
        "pixel-aspect": Typed("(uu)", limits.pixel_aspect),
    }


@dataclass
class TunerInterface(Interface):
    settings: InputSettings

    async def get_tuner(self, _: Client) -> dict[str, Any]:
        tuner = await self.settings.node.run(current_tuner)
        return {
            "name": tuner.name,
            "type": name_of(TunerType, tuner.type),
            "min-frequency": Typed("t", tuner.lowest),
            "max-frequency": Typed("t", tuner.highest),
            "frequency": Typed("t", tuner.frequency),
            "signal": tuner.signal,
        }

    async def set_frequency(self, _: Client, hertz: int) -> int:
        return await self.settings.set_frequency(hertz)


def _describe_format(negotiated: StreamFormat) -> dict[str, Any]:
    return {
        "format": negotiated.output.fourcc,
        "width": negotiated.output.width,
        "height": negotiated.output.height,
        "fps": float(negotiated.fps),
        "frame-size": negotiated.frame_size,
        "bytes-per-line": Typed("au", negotiated.bytes_per_line),
        "transport": negotiated.transport,
        "converted": negotiated.converted,
        "untouched": negotiated.demand.is_pinned,
        "field": negotiated.field,
        "colorspace": negotiated.colorspace,
        "encoding": negotiated.output.encoding,
        "range": negotiated.output.range,
        **_describe_geometry(negotiated.geometry),
    }


def _describe_geometry(geometry: Geometry) -> dict[str, Any]:
    aspect = Typed("(uu)", geometry.sample_aspect.as_integer_ratio())
    return {"sample-aspect": aspect, "field-order": geometry.field_order}


def describe_client(client: Client) -> dict[str, Any]:
    return {"ClientPid": client.pid, "ClientUid": client.uid, "ClientName": client.name, "AppId": client.app_id}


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
            "DeviceId": source.device.id,
            "Node": node_path(source) if is_plugged else names.NO_OBJECT,
            "Format": _describe_format(stream.format),
            "State": stream.state,
            "Io": stream.io,
            "Via": stream.via,
            "Frames": stream.sink.sent,
            "Dropped": stream.sink.dropped,
            "MeasuredFps": round(stream.sink.measured_fps, 2),
            "Error": stream.cause,
            **describe_client(stream.client),
        }

    async def close(self, client: Client) -> None:
        if client.uid != self.stream.client.uid:
            await self.access.authorize(client, ADMINISTER)
        await self.manager.close(self.stream)
