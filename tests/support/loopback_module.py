"""`python -m tests.support.loopback_module DIRECTORY` runs the loopback bridge on a stand-in for v4l2loopback.

A device is a file in DIRECTORY, with its name in a stand-in sysfs. Its frames go to the port in DIRECTORY/port, and a
byte of urgent data from there plays the event for a reader's start or stop.
"""

import errno
import fcntl
import shutil
import socket
import struct
import sys
from pathlib import Path

from v4l2d.bridges.loopback import camera, control, service
from v4l2d.kernel import ioctls

DIRECTORY = Path(sys.argv.pop(1))


def ioctl(descriptor, request, argument):
    if request == ioctls.V4L2LOOPBACK_CTL_ADD:
        number, name = struct.unpack_from("=i4x32s", argument)
        (DIRECTORY / f"sys/video{number}").mkdir(parents=True)
        (DIRECTORY / f"sys/video{number}/name").write_bytes(name)
        (DIRECTORY / f"video{number}").touch()
        return number
    if request == ioctls.V4L2LOOPBACK_CTL_REMOVE:
        if (DIRECTORY / "open").exists():
            raise OSError(errno.EBUSY, "a program has it open")
        shutil.rmtree(DIRECTORY / f"sys/video{argument}")
        (DIRECTORY / f"video{argument}").unlink()
    if request == ioctls.VIDIOC_DQEVENT:
        with socket.fromfd(descriptor, socket.AF_INET, socket.SOCK_STREAM) as reader:
            [argument.u.data[0]] = reader.recv(1, socket.MSG_OOB)
    return 0


def connect(_):
    return socket.create_connection(("127.0.0.1", int((DIRECTORY / "port").read_text()))).detach()


fcntl.ioctl, camera._open = ioctl, connect
control._CONTROL, control._SYSFS, control._RECORDS = "/dev/null", DIRECTORY / "sys", DIRECTORY / "records"
control.device_path = camera.device_path = service.device_path = lambda number: f"{DIRECTORY}/video{number}"
control._RECORDS.mkdir(exist_ok=True)
sys.exit(service.main())
