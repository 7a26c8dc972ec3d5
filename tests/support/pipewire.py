"""A private PipeWire with WirePlumber, the bridge under its unit's seccomp rules, and GStreamer as a consumer."""

import ctypes
import errno
import json
import mmap
import os
import re
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import numpy

from .bus import running
from .commands import CHECKOUT, run
from .waiting import until

UNIT = CHECKOUT / "systemd/v4l2d-pipewire.service"
# WirePlumber must leave the machine's own devices alone. The Lua files are for 0.4, and the other is for 0.5.
_NO_HARDWARE = {
    "main.lua.d/89-no-hardware.lua": "".join(
        f"{kind}_monitor.enable = function() end\n" for kind in ("alsa", "v4l2", "libcamera")
    ),
    "bluetooth.lua.d/90-enable-all.lua": "",
    "wireplumber.conf.d/no-hardware.conf": "wireplumber.profiles = { main = { hardware.audio = disabled, "
    "hardware.bluetooth = disabled, hardware.video-capture = disabled, support.logind = disabled } }",
}


class PipeWire:
    def __init__(self, directory):
        self.directory = directory
        self.environment = {
            "XDG_RUNTIME_DIR": str(directory),
            "PIPEWIRE_RUNTIME_DIR": str(directory),
            "PIPEWIRE_REMOTE": "pipewire-0",
            "XDG_CONFIG_HOME": str(directory / "config"),
            "XDG_STATE_HOME": str(directory / "state"),
        }
        self.prefix = ()  # A command that runs both programs elsewhere.
        self._processes = ExitStack()
        for name, text in _NO_HARDWARE.items():
            path = directory / "config/wireplumber" / name
            path.parent.mkdir(parents=True)
            path.write_text(text)

    def start(self):
        self.server = self._launch("pipewire")
        until(self._is_listening)
        self._launch("wireplumber")
        until(lambda: "WirePlumber" in str(self._dump()))

    def stop(self):
        self._processes.close()

    def cameras(self):
        """The `info` of each camera node, by its name."""
        nodes = (each["info"] for each in self._dump() if each.get("type") == "PipeWire:Interface:Node")
        return {node["props"]["node.name"]: node for node in nodes if node["props"].get("media.role") == "Camera"}

    def _launch(self, program):
        with (self.directory / "log").open("a") as log:
            return self._processes.enter_context(
                running(*self.prefix, program, env=os.environ | self.environment, stderr=log)
            )

    def _is_listening(self):
        with socket.socket(socket.AF_UNIX) as probe:
            return probe.connect_ex(str(self.directory / "pipewire-0")) == 0

    def _dump(self):
        # Objects that go while it runs can make it fail, or print further arrays.
        dump = until(lambda: run("pw-dump", "--no-colors", env=os.environ | self.environment, check=False).stdout)
        text, objects = dump.strip(), {}
        while text:
            entries, end = json.JSONDecoder().raw_decode(text)
            objects |= {each["id"]: each for each in entries}
            text = text[end:].strip()
        return objects.values()


@contextmanager
def private_pipewire():
    """Not started yet. Programs find it by its `environment`."""
    with tempfile.TemporaryDirectory(prefix="pw") as directory:  # The path of a socket must be short.
        pipewire = PipeWire(Path(directory))
        try:
            yield pipewire
        finally:
            pipewire.stop()


def unit_values(key):
    return re.findall(rf"^{key}=(.*)", UNIT.read_text(), re.MULTILINE)


@cache
def _system_calls(name):
    if not name.startswith("@"):
        return {name}
    lines = run("systemd-analyze", "syscall-filter", name).stdout.splitlines()[1:]
    return set().union(*(_system_calls(line.strip()) for line in lines if line.strip() and "#" not in line))


class _Comparison(ctypes.Structure):
    _fields_ = [("argument", ctypes.c_uint), ("operator", ctypes.c_int), ("a", ctypes.c_uint64), ("b", ctypes.c_uint64)]


@cache
def _confinement():
    """A function that applies the unit's SystemCallFilter, RestrictAddressFamilies and MemoryDenyWriteExecute."""
    allow, refuse, not_equal, masked_equal = 0x7FFF0000, 0x50000 | errno.EPERM, 1, 7
    seccomp = ctypes.CDLL("libseccomp.so.2")
    seccomp.seccomp_init.restype = ctypes.c_void_p
    calls, arguments = (ctypes.c_void_p(seccomp.seccomp_init(default)) for default in (refuse, allow))
    allowed = set()
    for line in unit_values("SystemCallFilter"):
        named = set().union(*map(_system_calls, line.lstrip("~").split()))
        allowed = allowed - named if line.startswith("~") else allowed | named
    for name in allowed:
        seccomp.seccomp_rule_add_array(calls, allow, seccomp.seccomp_syscall_resolve_name(name.encode()), 0, None)
    assert unit_values("MemoryDenyWriteExecute") == ["yes"] and unit_values("RestrictAddressFamilies") == ["AF_UNIX"]
    writable_code = mmap.PROT_WRITE | mmap.PROT_EXEC
    for name, comparison in (
        (b"mmap", _Comparison(2, masked_equal, writable_code, writable_code)),
        (b"mprotect", _Comparison(2, masked_equal, mmap.PROT_EXEC, mmap.PROT_EXEC)),
        (b"socket", _Comparison(0, not_equal, socket.AF_UNIX, 0)),
    ):
        number = seccomp.seccomp_syscall_resolve_name(name)
        assert seccomp.seccomp_rule_add_array(arguments, refuse, number, 1, ctypes.byref(comparison)) == 0

    def confine():
        assert seccomp.seccomp_load(arguments) == seccomp.seccomp_load(calls) == 0

    return confine


def running_bridge(**options):
    [command] = unit_values("ExecStart")
    return running(sys.executable, *command.removeprefix("@PYTHON@").split(), preexec_fn=_confinement(), **options)


class Consumer:
    """A running `pipewiresrc`. It appends a small RGB copy of each frame to a file."""

    SHAPE = (24, 64, 3)

    def __init__(self, process, directory):
        self.process, self._directory = process, directory

    @property
    def output(self):
        return (self._directory / "output").read_text()

    def pictures(self):
        path, size = self._directory / "pictures", numpy.prod(self.SHAPE)
        data = path.read_bytes() if path.exists() else b""
        return numpy.frombuffer(data[: len(data) // size * size], "u1").reshape(-1, *self.SHAPE)

    def headers(self):
        """The pts in seconds and the sequence number of each frame."""
        found = re.findall(r"pts: (\d+):(\d+):([\d.]+), duration: [^,]*, offset: (\d+),", self.output)
        return [(int(hours) * 3600 + int(minutes) * 60 + float(rest), int(seq)) for hours, minutes, rest, seq in found]

    def sees(self, is_wanted, count=3):
        """Wait until `count` new frames in a row are as wanted, and return the last."""
        start = len(self.pictures())

        def latest():
            assert self.process.poll() is None, self.output[-2000:]
            fresh = self.pictures()[start:][-count:]
            return len(fresh) == count and all(map(is_wanted, fresh)) and [fresh[-1]]

        return until(latest)[0]


@contextmanager
def consuming(node, caps="video/x-raw,width=320,height=240"):
    """With no `node`, WirePlumber chooses."""
    height, width, _ = Consumer.SHAPE
    # Before 1.6, pipewiresrc leaves the colorimetry out, and GStreamer then guesses it from the size.
    decoder = "jpegdec" if caps.startswith("image") else "video/x-raw,colorimetry=bt601"
    with tempfile.TemporaryDirectory() as directory, Path(directory, "output").open("w") as output:
        pipeline = (
            f"pipewiresrc {f'target-object={node}' if node else ''} ! {caps} ! identity silent=false"
            f" ! {decoder} ! videoscale method=nearest-neighbour add-borders=false ! videoconvert"
            f" ! video/x-raw,format=RGB,width={width},height={height}"
            f" ! filesink buffer-mode=unbuffered location={directory}/pictures"
        )
        with running("gst-launch-1.0", "-v", *pipeline.split(), stdout=output, stderr=subprocess.STDOUT) as process:
            yield Consumer(process, Path(directory))
