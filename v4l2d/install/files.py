"""What the installed files hold, and which of those on the system are ours."""

import os
from pathlib import Path

from v4l2d import __version__, errors
from v4l2d.common.text import quoted
from v4l2d.gstreamer import PLUGIN

from .layout import Layout, sources

_MARK = "Written by `v4l2d install`. Without this line, it leaves the file alone."


def contents(layout: Layout, python: Path) -> dict[Path, str]:
    if not str(python).isprintable() or set(str(python)) & set("\"'\\$"):
        raise errors.InvalidArgument(f"systemd cannot run {quoted(str(python))}. Install v4l2d under a plainer path.")
    command = '"' + str(python).replace("%", "%%") + '"'
    return {
        destination: source.read_text("utf-8").replace("@PYTHON@", command).replace("@VERSION@", __version__)
        for destination, source in sources(layout).items()
    }


def marked(destination: Path, text: str) -> str:
    """An administrator's overrides in /etc have the same names as our files, so ours say that they are."""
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
