"""disguise.py SETTINGS PROGRAM: run PROGRAM on real libcamera, whose virtual cameras pass for sensors.

The frames, requests and configurations stay libcamera's. This adds what the virtual pipeline lacks: device numbers,
the lock, a mounting, controls, and rates that depend on the size. It notes each control that is sent in a file.
"""

import errno
import fcntl
import json
import os
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import libcamera

settings = json.loads(Path(sys.argv[1]).read_text())
Camera, Request = libcamera.Camera, libcamera.Request
real = SimpleNamespace(**vars(Camera), set_control=Request.set_control)
real_cameras = libcamera.CameraManager.cameras.fget
state = SimpleNamespace(lock=None, width=None, camera=None)


def sensor(camera):
    return settings["sensors"][camera.id]


def note(kind, **values):
    with Path(settings["log"]).open("a") as log:
        print(json.dumps([kind, values]), file=log)


def properties(camera):
    given, known = sensor(camera), libcamera.properties
    found = real.properties.fget(camera) | {
        known.SystemDevices: tuple(given["devices"]),
        known.Location: given["location"],
    }
    return found | {known.UnitCellSize: libcamera.Size(1120, 1120)}


def controls(camera):
    limits = dict(sensor(camera)["controls"])
    if shortest := sensor(camera)["shortest_frames"]:
        limits["FrameDurationLimits"] = [shortest.get(str(state.width), 33333), 250_000_000, None]
    return {
        getattr(libcamera.controls, name): SimpleNamespace(min=low, max=high, default=default)
        for name, (low, high, default) in limits.items()
    }


def acquire(camera):
    lock = Path(sensor(camera)["media"]).open("r+")  # noqa: SIM115
    try:
        fcntl.lockf(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        raise RuntimeError(f"Failed to acquire camera: {os.strerror(errno.EBUSY)}") from None
    state.lock = lock
    note("acquire")
    real.acquire(camera)


def release(camera):
    real.release(camera)
    state.lock.close()


def generate_configuration(camera, roles):
    state.camera = camera
    return real.generate_configuration(camera, roles)


def configure(camera, configuration):
    real.configure(camera, configuration)
    state.width = configuration.at(0).size.width


def start(camera, values):
    note("start", **{control.name: value for control, value in values.items()})
    real.start(camera, values)


def set_control(request, control, value):
    note("set", **{control.name: value})
    real.set_control(request, control, value)


class Allocator:
    """This machine may have no dma-buf provider. The frames are NV12."""

    def __init__(self, camera):
        libcamera.log_set_level("DmaBufAllocator", "FATAL")
        libcamera.log_set_level("Controls", "FATAL")

    def allocate(self, stream):
        pass

    def buffers(self, stream):
        luma = stream.configuration.stride * stream.configuration.size.height
        for _ in range(stream.configuration.buffer_count):
            with os.fdopen(os.memfd_create("frame", os.MFD_ALLOW_SEALING), "rb") as file:
                os.ftruncate(file.fileno(), luma * 3 // 2)
                fcntl.fcntl(file, fcntl.F_ADD_SEALS, fcntl.F_SEAL_SHRINK)
                places = (0, luma), (luma, luma // 2)
                yield libcamera.FrameBuffer([libcamera.FrameBuffer.Plane(file.fileno(), *each) for each in places])


def is_visible(camera):
    """The pipeline of an IPU fails to match while another process streams from it."""
    with Path(sensor(camera)["media"]).open("r+") as media:
        try:
            os.lockf(media.fileno(), os.F_TEST, 0)
        except OSError:
            return not sensor(camera)["hides_when_busy"]
    return True


Camera.properties, Camera.controls = property(properties), property(controls)
Camera.acquire, Camera.release, Camera.configure, Camera.start = acquire, release, configure, start
Camera.generate_configuration, Request.set_control = generate_configuration, set_control
libcamera.CameraManager.cameras = property(lambda manager: list(filter(is_visible, real_cameras(manager))))
libcamera.CameraConfiguration.orientation = property(
    lambda _: getattr(libcamera.Orientation, f"Rotate{sensor(state.camera)['rotation']}")
)
libcamera.StreamFormats.pixel_formats = property(lambda _: [libcamera.formats.NV12])
libcamera.FrameBufferAllocator = Allocator
exec(settings["fault"])
sys.argv = sys.argv[2:]
runpy.run_path(sys.argv[0], run_name="__main__")
