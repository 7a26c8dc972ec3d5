"""One request of the daemon, on standard input: to list the cameras, or to serve one by the source protocol."""

import fcntl
import os
import select
import signal
import socket
import sys
import sysconfig
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NoReturn

from v4l2d import errors
from v4l2d.common.process import LIBCAMERA_HELPER, set_process_name
from v4l2d.common.source import wire
from v4l2d.common.source.producer import Producer, ProducerHandler

_HEAPS = tuple(map(Path, ("/dev/dma_heap/linux,cma", "/dev/dma_heap/reserved", "/dev/dma_heap/system", "/dev/udmabuf")))
_DEFAULTS = {
    "LIBCAMERA_LOG_LEVELS": "*:WARN",
    "LIBCAMERA_LOG_NO_COLOR": "1",
    "LIBCAMERA_SOFTISP_MODE": "cpu",  # The GPU would need /dev/dri, and writable code for its shaders.
}


def main() -> NoReturn:
    set_process_name(LIBCAMERA_HELPER)
    try:
        channel = wire.Channel(socket.socket(fileno=0))
    except OSError:
        sys.exit("The daemon starts this helper when it needs it. `v4l2dctl list` shows the cameras.")
    with suppress(EOFError, ConnectionError):
        request = channel.receive()
        _die_with(request.descriptors[0])
        os.environ.update(_DEFAULTS | os.environ, LIBCAMERA_PIPELINES_MATCH_LIST=request.fields["pipelines"])
        if request.fields["type"] == "list":
            _list(channel)
        else:
            _serve(channel.socket, request.fields)
    os._exit(0)  # libcamera's destructors can abort while Python takes its objects apart.


def _die_with(lifeline: int) -> None:
    """The kernel kills this process when the daemon shuts its end. That works while libcamera hangs with the GIL."""
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, os.getpid())
    fcntl.fcntl(lifeline, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)
    if select.select([lifeline], [], [], 0)[0]:
        raise EOFError


def _camera_manager() -> Any:
    # Ubuntu 24.04, bookworm-backports and libcamera's own `meson install` put the bindings off Python's path.
    tail = "{MULTIARCH}/python{py_version_short}/site-packages".format_map(
        {"MULTIARCH": ""} | sysconfig.get_config_vars()
    )
    sys.path += [f"{prefix}/lib/{tail}" for prefix in ("/usr/local", "/usr")]
    try:
        import libcamera
    except ImportError as error:
        if error.name == "libcamera":
            raise errors.NotSupported(
                "Its Python bindings are missing. Install the packages python3-libcamera and libcamera-ipa"
                f"{_where_from()}."
            ) from None
        raise errors.NotSupported(f"Its bindings do not load ({error}). Reinstall python3-libcamera.") from None
    if not hasattr(libcamera, "Orientation"):  # New in 0.2. Some builds give their version as 0.0.0.
        raise errors.NotSupported("The installed one is too old. Install python3-libcamera 0.2 or later.")
    try:
        return libcamera.CameraManager.singleton()
    except RuntimeError as error:
        raise errors.Failed(f"libcamera does not start: {error}.") from None


def _where_from() -> str:
    with suppress(OSError):
        if Path("/etc/debian_version").read_text().startswith("12."):
            return " (on plain Debian 12, from bookworm-backports)"
    return ""


def _list(channel: wire.Channel) -> None:
    """Sends the `hello` that each camera would begin with, and then `listed`."""
    try:
        manager = _camera_manager()
    except errors.Error as error:
        channel.send({"type": "listed", **wire.error_fields(error)})
        return
    from .description import describe

    for camera in manager.cameras:
        try:
            modes, properties = describe(camera, may_acquire=False)
        except RuntimeError as error:
            print(f"libcamera cannot describe {camera.id}: {error}", file=sys.stderr, flush=True)
        else:
            listed = [asdict(mode) for mode in modes]
            channel.send({"type": "hello", "version": wire.VERSION, "modes": listed, "properties": properties})
    heaps = {str(path): _opens(path) for path in _HEAPS if os.path.lexists(path)}
    channel.send({"type": "listed", "libcamera": manager.version, "heaps": heaps})


def _opens(path: Path) -> bool:
    try:
        os.close(os.open(path, os.O_RDWR))
    except OSError:
        return False
    return True


def _serve(connected: socket.socket, request: dict[str, Any]) -> None:
    """If there is no such camera, the properties of `hello` say why."""
    try:
        manager = _camera_manager()
        if not (camera := manager.get(request["camera"])):
            raise errors.Failed("libcamera no longer finds the camera.")
    except errors.Error as error:
        Producer(connected, ProducerHandler(), properties=wire.error_fields(error)).dispatch()
        connected.recv(1)  # The daemon hangs up once it has read that.
        return
    from .capture import CameraDriver
    from .description import describe

    modes, properties = describe(camera, may_acquire=True) if request["measure"] else ([], {})
    CameraDriver(manager, camera, connected, modes, properties).run()
