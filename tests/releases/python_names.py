"""Prints the Python client's public names, with their parameters. It needs the demo camera."""

import asyncio
import inspect
import json

import v4l2d
import v4l2d.errors


def describe(label, owner, names):
    for name in (name for name in names if not name.startswith("_") or name in ("__iter__", "__enter__", "__array__")):
        yield f"{label}.{name}"
        member = inspect.getattr_static(owner, name, None) or getattr(owner, name)
        if inspect.isclass(member):
            yield from (f"{label}.{name} is a {base.__name__}" for base in member.__mro__ if base.__name__ in names)
        if name in ("VideoCapture", "StreamGroup") or inspect.isfunction(member):  # Programs make only these classes.
            for place, parameter in enumerate(inspect.signature(member).parameters.values()):
                is_positional = parameter.kind is parameter.POSITIONAL_OR_KEYWORD
                yield f"{label}.{name}({parameter.name}{f' at {place}' if is_positional else ''})"
                if parameter.default is not parameter.empty:
                    yield f"{label}.{name}({parameter.name}={parameter.default!r})"


async def async_objects():
    async with v4l2d.aio.capture() as stream, v4l2d.aio.monitor() as monitor:
        return {"aio.Stream": stream, "aio.Monitor": monitor}


camera = v4l2d.device("Demo Camera")
with camera.capture() as stream, v4l2d.monitor(present=True) as monitor:
    frame = stream.read()
    objects = [
        camera,
        camera.nodes[0],
        camera.crop,
        camera.crop.bounds,
        camera.controls()[0],
        v4l2d.active_streams()[0],
    ]
    objects += [stream, stream.format, frame, frame.layout[0], monitor, monitor.read()]
    labelled = {type(each).__name__: each for each in objects} | asyncio.run(async_objects())
    found = [line for label, each in labelled.items() for line in describe(label, each, dir(each))]
if "VideoCapture" in v4l2d.__all__:
    with v4l2d.VideoCapture("default") as opencv, v4l2d.capture_together("default", "default") as group:
        for each in (opencv, group, v4l2d.known_devices()[0]):
            found += describe(type(each).__name__, each, dir(each))
found += describe("v4l2d.errors", v4l2d.errors, [name for name in dir(v4l2d.errors) if name in v4l2d.__all__])
found += describe("v4l2d", v4l2d, v4l2d.__all__)
found += describe("v4l2d.aio", v4l2d.aio, ("devices", "device", "capture", "monitor"))
print(json.dumps(found))
