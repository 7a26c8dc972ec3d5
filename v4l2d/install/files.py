"""Which file goes where. Destinations are relative to the root of the system."""

from pathlib import Path

from v4l2d import __version__, errors
from v4l2d.common.resources import data_directory
from v4l2d.common.text import quoted
from v4l2d.gstreamer import PLUGIN

# A destination that ends in a slash is a directory.
_DESTINATIONS = (
    ("dbus", "org.v4l2d.conf", "usr/share/dbus-1/system.d/"),
    ("dbus", "org.v4l2d*.service", "usr/share/dbus-1/system-services/"),
    ("dbus", "org.v4l2d.*.xml", "usr/share/dbus-1/interfaces/"),
    ("polkit", "*.policy", "usr/share/polkit-1/actions/"),
    ("polkit", "*.rules", "usr/share/polkit-1/rules.d/"),
    ("systemd", "v4l2d.service", "usr/lib/systemd/system/"),
    ("systemd", "v4l2d-bridge.service", "usr/lib/systemd/system/"),
    ("systemd", "v4l2d-mounter.*", "usr/lib/systemd/system/"),
    ("systemd", "v4l2d-pipewire.service", "usr/lib/systemd/user/"),
    ("systemd", "v4l2d.sysusers", "usr/lib/sysusers.d/v4l2d.conf"),
    ("systemd", "v4l2d.tmpfiles", "usr/lib/tmpfiles.d/v4l2d.conf"),
    ("udev", "*.rules", "usr/lib/udev/rules.d/"),
    ("man", "*.1", "usr/share/man/man1/"),
    ("man", "*.8", "usr/share/man/man8/"),
    ("completions", "v4l2dctl.bash", "usr/share/bash-completion/completions/v4l2dctl"),
    ("completions", "v4l2dctl.zsh", "usr/share/zsh/vendor-completions/_v4l2dctl"),
    ("completions", "v4l2dctl.fish", "usr/share/fish/vendor_completions.d/"),
)
# The node's service starts with each user's PipeWire.
UNIT_LINKS = {
    Path("usr/lib/systemd/user/pipewire.service.wants/v4l2d-pipewire.service"): Path("../v4l2d-pipewire.service")
}


def sources() -> dict[Path, Path]:
    return {
        Path(destination, source.name if destination.endswith("/") else ""): source
        for directory, pattern, destination in _DESTINATIONS
        for source in sorted(data_directory(directory).glob(pattern))
    }


def contents(python: Path) -> dict[Path, str]:
    if not str(python).isprintable() or set(str(python)) & set("\"'\\$"):
        raise errors.InvalidArgument(f"systemd cannot run {quoted(str(python))}. Install v4l2d under a plainer path.")
    command = '"' + str(python).replace("%", "%%") + '"'
    return {
        destination: source.read_text("utf-8").replace("@PYTHON@", command).replace("@VERSION@", __version__)
        for destination, source in sources().items()
    }


def links(python: Path) -> dict[Path, Path]:
    """What makes the commands and the GStreamer source work from a virtual environment, with no set-up."""
    commands = {Path("/usr/local/bin", name): python.with_name(name) for name in ("v4l2d", "v4l2dctl")}
    plugin_directories = (*Path("/usr").glob("lib*/gstreamer-1.0"), *Path("/usr/lib").glob("*/gstreamer-1.0"))
    plugins = {directory / "python" / PLUGIN.name: PLUGIN for directory in plugin_directories}
    return {link: target for link, target in (commands | plugins).items() if link != target and target.exists()}
