"""The installed files: where each goes, what it holds, and whether the one on the system is ours.

Destinations are relative to the system's root. docs/installing.md gives the reasons for them.
"""

import os
import re
from enum import Enum, auto
from pathlib import Path
from typing import NamedTuple

from v4l2d import __version__, errors
from v4l2d.common.resources import data_directory
from v4l2d.common.text import quoted
from v4l2d.gstreamer import PLUGIN

_MARK = "Written by `v4l2d install`. Without this line, it leaves the file alone."


class FileLayout(Enum):
    USR = auto()
    DEBIAN = auto()
    READ_ONLY_USR = auto()


class _Place(NamedTuple):
    """A destination that ends in a slash is a directory."""

    directory: str
    pattern: str
    usual: str
    read_only_usr: str
    debian: str = ""

    def destination(self, layout: FileLayout) -> str:
        if layout is FileLayout.READ_ONLY_USR:
            return self.read_only_usr
        return self.debian if layout is FileLayout.DEBIAN and self.debian else self.usual


def _shared(directory: str, pattern: str, path: str, debian: str = "") -> _Place:
    return _Place(directory, pattern, f"usr/share/{path}", f"usr/local/share/{path}", debian)


# On OSTree systems /usr/local lies in /var, which early boot lacks. What is read then goes in /etc.
_SYSTEM_UNITS = _Place("systemd", "", "usr/lib/systemd/system/", "etc/systemd/system/")
_USER_UNITS = _Place("systemd", "", "usr/lib/systemd/user/", "usr/local/lib/systemd/user/")
_PLACES = (
    _Place("dbus", "org.v4l2d.conf", "usr/share/dbus-1/system.d/", "etc/dbus-1/system.d/"),
    _shared("dbus", "org.v4l2d*.service", "dbus-1/system-services/"),
    _shared("dbus", "org.v4l2d.*.xml", "dbus-1/interfaces/"),
    _shared("polkit", "*.policy", "polkit-1/actions/"),
    _shared("polkit", "*.rules", "polkit-1/rules.d/"),
    _shared("selinux", "*.cil", "selinux/packages/"),
    _SYSTEM_UNITS._replace(pattern="v4l2d.service"),
    _SYSTEM_UNITS._replace(pattern="v4l2d-bridge.service"),
    _SYSTEM_UNITS._replace(pattern="v4l2d-libcamera*"),
    _SYSTEM_UNITS._replace(pattern="v4l2d-loopback.service"),
    _SYSTEM_UNITS._replace(pattern="v4l2d-mounter.*"),
    _SYSTEM_UNITS._replace(pattern="v4l2d-sleep.service"),
    _USER_UNITS._replace(pattern="v4l2d-pipewire.service"),
    _USER_UNITS._replace(pattern="v4l2d-notify.service"),
    _Place("systemd", "v4l2d.sysusers", "usr/lib/sysusers.d/v4l2d.conf", "etc/sysusers.d/v4l2d.conf"),
    _Place("systemd", "v4l2d.tmpfiles", "usr/lib/tmpfiles.d/v4l2d.conf", "etc/tmpfiles.d/v4l2d.conf"),
    _Place("udev", "*.rules", "usr/lib/udev/rules.d/", "etc/udev/rules.d/"),
    _shared("desktop", "*.desktop", "applications/"),
    _shared("desktop", "*.svg", "icons/hicolor/scalable/apps/"),
    _shared("man", "*.1", "man/man1/"),
    _shared("man", "*.8", "man/man8/"),
    _shared("completions", "v4l2dctl.bash", "bash-completion/completions/v4l2dctl"),
    _shared(
        "completions", "v4l2dctl.zsh", "zsh/site-functions/_v4l2dctl", "usr/share/zsh/vendor-completions/_v4l2dctl"
    ),
    _Place("completions", "v4l2dctl.fish", "usr/share/fish/vendor_completions.d/", "etc/fish/completions/"),
)


def detect(root: Path) -> FileLayout:
    """A staging directory has no os-release, and is taken to be for the distribution that it is on."""
    if is_read_only(root / "usr/share"):
        return FileLayout.READ_ONLY_USR
    releases = (top / name for top in (root, Path("/")) for name in ("etc/os-release", "usr/lib/os-release"))
    release = next((path.read_text("utf-8", "replace") for path in releases if path.is_file()), "")
    return (
        FileLayout.DEBIAN if re.search(r"^ID(_LIKE)?=.*\b(debian|ubuntu)\b", release, re.MULTILINE) else FileLayout.USR
    )


def is_read_only(path: Path) -> bool:
    """Whether it is, or would be made, on a file system that is mounted read-only."""
    nearest = next(step for step in (path, *path.parents) if step.exists())
    return bool(os.statvfs(nearest).f_flag & os.ST_RDONLY)


def sources(layout: FileLayout) -> dict[Path, Path]:
    return {
        Path(destination, source.name if destination.endswith("/") else ""): source
        for place in _PLACES
        for destination in [place.destination(layout)]
        for source in sorted(data_directory(place.directory).glob(place.pattern))
    }


def unit_links(layout: FileLayout) -> dict[Path, Path]:
    """The links that start a unit with each user's PipeWire, and before sleep."""
    wants = (
        (_USER_UNITS, "pipewire.service", "v4l2d-pipewire.service"),
        (_SYSTEM_UNITS, "sleep.target", "v4l2d-sleep.service"),
    )
    return {Path(place.destination(layout), f"{unit}.wants", name): Path("..", name) for place, unit, name in wants}


def drop_ins(layout: FileLayout) -> list[Path]:
    """Each long-running service gets its fingerprint in a drop-in, which outlasts `systemctl edit --full`."""
    units = (
        *((_SYSTEM_UNITS, name) for name in ("v4l2d", "v4l2d-bridge", "v4l2d-loopback")),
        (_USER_UNITS, "v4l2d-pipewire"),
    )
    return [Path(place.destination(layout), f"{name}.service.d/10-fingerprint.conf") for place, name in units]


def every_destination() -> list[Path]:
    """The paths of every layout and every release. A file that is renamed or moved must stay in this list."""
    found = (path for layout in FileLayout for path in (*unit_links(layout), *drop_ins(layout), *sources(layout)))
    return list(dict.fromkeys(found))


def contents(layout: FileLayout, python: Path) -> dict[Path, str]:
    if not str(python).isprintable() or set(str(python)) & set("\"'\\$"):
        raise errors.InvalidArgument(f"systemd cannot run {quoted(str(python))}. Install v4l2d under a plainer path.")
    command = '"' + str(python).replace("%", "%%") + '"'
    return {
        destination: source.read_text("utf-8").replace("@PYTHON@", command).replace("@VERSION@", __version__)
        for destination, source in sources(layout).items()
    }


def marked(destination: Path, text: str) -> str:
    """An administrator's overrides in /etc have the same names as our files, so ours there carry a mark."""
    if destination.parts[0] != "etc":
        return text
    return text + (f"<!-- {_MARK} -->\n" if text.startswith("<") else f"# {_MARK}\n")


def is_foreign(root: Path, destination: Path) -> bool:
    """Whether an administrator has put an override there, or a mask: a link to /dev/null."""
    path = root / destination
    if destination.parts[0] != "etc" or not os.path.lexists(path):
        return False
    return path.is_symlink() or _MARK.encode() not in path.read_bytes()


def links(python: Path) -> dict[Path, Path]:
    """What makes the commands and the GStreamer source work from a virtual environment, with no set-up."""
    commands = {Path("/usr/local/bin", name): python.with_name(name) for name in ("v4l2d", "v4l2dctl")}
    plugin_directories = (*Path("/usr").glob("lib*/gstreamer-1.0"), *Path("/usr/lib").glob("*/gstreamer-1.0"))
    plugins = {directory / "python" / PLUGIN.name: PLUGIN for directory in plugin_directories}
    return {link: target for link, target in (commands | plugins).items() if link != target and target.exists()}
