"""A program that was written against the first release. It uses every option and transport, and prints what it got."""

import asyncio
import json
from dataclasses import asdict

import v4l2d

camera = v4l2d.device("Demo Camera")
camera.set_controls(box_speed=0)
seen = {"id": camera.id, "nodes": [node.name for node in camera.nodes], "formats": camera.formats()}

for options in (
    {},
    {"format": "mjpeg", "width": 640, "height": 480, "fps": 15},
    {"format": "rgb24", "width": 320, "io": "mmap", "queue": 2, "reconnect": True},
    {"format": "nv12", "width": 200, "height": 150, "exact": True, "flip": "both", "rotate": 180},
    {"transport": "dmabuf", "width": 320},
):
    with camera.capture(frames=3, **options) as stream:
        sizes = [len(frame.data) > 0 and len(frame.planes) for frame in stream]
    seen[f"capture {options}"] = [asdict(stream.format), asdict(camera.try_format(**options)), sizes, stream.reason]

pipe, described = camera.open_pipe(width=320, frames=2)
with pipe:
    seen["pipe"] = [asdict(described), len(pipe.read())]
seen["snapshots"] = [camera.snapshot(kind, width=320)[:2].hex() for kind in ("jpeg", "png")]


async def count():
    async with v4l2d.aio.capture(frames=2) as stream:
        return len([frame async for frame in stream])


def error_of(call, *arguments, **options):
    try:
        call(*arguments, **options)
    except v4l2d.Error as error:
        return type(error).__name__
    return None


seen["asyncio"] = asyncio.run(count())
seen["errors"] = [
    error_of(v4l2d.device, "no such camera"),
    error_of(camera.capture, format="H265"),
    error_of(camera.capture, width=0),
    error_of(camera.set_controls, brightness=1000),
]
v4l2d.set_blocked(True)
seen["errors"].append(error_of(camera.capture))
v4l2d.set_blocked(False)
print(json.dumps(seen))
