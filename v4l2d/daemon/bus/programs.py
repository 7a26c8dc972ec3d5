"""Which program a process runs: its name, and the id of its desktop application."""

import configparser
import os
import re
import select
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from v4l2d.common.process import name_and_start_time

_LARGEST_FLATPAK_INFO = 64 << 10
_APP_ID = re.compile(r"[\w.-]{1,255}", re.ASCII)
# The first two are from systemd's "Desktop Environment Integration". Flatpak is one of their launchers.
_APP_UNITS = (
    re.compile(r"app-(?:\w+-)?(.+)-\w+\.scope"),
    re.compile(r"app-(?:\w+-)?([^@]+?)(?:@.*|-autostart)?\.service"),
    re.compile(r"dbus-:[\d.]+-(.+)@\d+\.service"),  # Activated by dbus-broker.
    re.compile(r"(snap\.[^.]+)\..+\.(?:scope|service)"),
)


class Program(NamedTuple):
    """Both are empty if the process has ended, or /proc hides it."""

    name: str = ""
    app_id: str = ""


def identify(pid: int, pidfd: int | None = None, start_time: int | None = None) -> Program:
    """A pidfd pins the process while /proc is read, so that the answer is never about a later one with its pid.

    `pidfd` is the bus's own, if it gives one. `start_time` is the one that the bridge has seen.
    """
    with suppress(OSError, OverflowError), ExitStack() as stack:
        if pidfd is None:
            stack.callback(os.close, pidfd := os.pidfd_open(pid))
        directory = Path(f"/proc/{pid}")
        name, started = name_and_start_time(pid)
        app_id = _flatpak_id(directory) or _unit_id(directory)
        exited = select.poll()
        exited.register(pidfd, select.POLLIN)
        if not exited.poll(0) and start_time in (None, started):
            return Program(name, app_id)
    return Program()


def app_id_of(cgroups: str) -> str:
    """From the text of /proc/PID/cgroup. Only the process's own unit counts, not the slices around it."""
    paths = re.findall(r"^\d+:(?:name=systemd)?:(.*)", cgroups, re.MULTILINE)
    units = [part for path in paths for part in path.split("/") if part.endswith((".scope", ".service"))]
    for pattern in _APP_UNITS if units else ():
        if found := pattern.fullmatch(units[-1]):
            return _valid(found[1].replace(r"\x2d", "-"))
    return ""


def _unit_id(directory: Path) -> str:
    with suppress(FileNotFoundError):  # The kernel may have no cgroups.
        return app_id_of((directory / "cgroup").read_text("utf-8", "replace"))
    return ""


def _flatpak_id(directory: Path) -> str:
    """Only a daemon of the same user may look into a sandbox. The system service goes by the Flatpak's scope."""
    with suppress(OSError, configparser.Error), ExitStack() as stack:
        file = os.open(directory / "root/.flatpak-info", os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW | os.O_NOCTTY)
        stack.callback(os.close, file)
        info = configparser.ConfigParser(interpolation=None, strict=False)
        info.read_string(os.read(file, _LARGEST_FLATPAK_INFO).decode(errors="replace"))
        return _valid(info.get("Application", "name"))
    return ""


def _valid(app_id: str) -> str:
    return app_id if _APP_ID.fullmatch(app_id) else ""
