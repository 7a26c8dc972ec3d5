"""The `v4l2d` command."""

import argparse
import importlib
import os
import sys
from pathlib import Path

from . import __version__, errors
from .common.text import printable


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="v4l2d", description="Run the camera service, or install it.")
    parser.add_argument("--version", action="version", version=f"v4l2d {__version__}")
    parser.add_argument("--session", action="store_true", help="serve your own session bus, not the system bus")
    parser.add_argument(
        "--demo",
        nargs="?",
        action="append",
        default=[],
        metavar="PROFILE",
        help="add a simulated camera; with the name or the file of a profile, that webcam; repeat it for more",
    )
    parser.add_argument("--state-dir", type=Path, metavar="DIR", help="where settings are remembered")
    parser.add_argument("--runtime-dir", type=Path, metavar="DIR", help="where the links to cameras are made")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", title="commands")
    for name, summary in (
        ("install", "put the system files in place and start the service"),
        ("uninstall", "stop the service and remove the system files; settings are kept"),
    ):
        command = commands.add_parser(name, help=summary, description=summary)
        command.add_argument("--destdir", type=Path, metavar="DIR", help="touch only files under DIR, for a package")
        if name == "install":
            command.add_argument("--python", type=Path, metavar="PATH", help="the interpreter that the service runs")
    return parser


def directories(options: argparse.Namespace) -> tuple[Path, Path]:
    """The state directory and the runtime directory: as given, else systemd's, else XDG's."""
    given = os.environ.get
    state = Path(given("XDG_STATE_HOME") or Path("~/.local/state").expanduser()) / "v4l2d"
    runtime = Path(given("XDG_RUNTIME_DIR", "")) / "v4l2d" if given("XDG_RUNTIME_DIR") else state / "run"
    if not options.session:
        state, runtime = Path("/var/lib/v4l2d"), Path("/run/v4l2d")
    return (
        options.state_dir or Path(given("STATE_DIRECTORY") or state),
        options.runtime_dir or Path(given("RUNTIME_DIRECTORY") or runtime),
    )


def main() -> int:
    options = build_parser().parse_args()
    try:
        if options.command is None:
            return _run_daemon(options)
        from .install.steps import install, uninstall

        if options.command == "install":
            install(options.destdir, options.python)
        else:
            uninstall(options.destdir)
    except errors.Error as error:
        print(f"v4l2d: {printable(str(error))}", file=sys.stderr)
        return 1
    return 0


def _load_asyncio_without_tls() -> None:
    """It would load OpenSSL, which takes 4 MiB. The daemon has no network."""
    if "ssl" not in sys.modules:
        sys.modules["ssl"] = None  # type: ignore[assignment]
        importlib.import_module("asyncio")
        del sys.modules["ssl"]


def _run_daemon(options: argparse.Namespace) -> int:
    _load_asyncio_without_tls()
    from .daemon import service
    from .daemon.devices.udev import UdevHotplug
    from .daemon.sources.libcamera.helper import HelperSettings
    from .daemon.sources.v4l2.records import Hotplug

    hotplugs: list[Hotplug] = []
    try:
        hotplugs.append(UdevHotplug())
    except ImportError as error:
        if not options.demo:
            raise errors.Failed(f"libudev is missing ({error}). Install it: apt install libudev1") from None
    if options.demo:
        from .simulator.source import demo_hotplug

        hotplugs.append(demo_hotplug(options.demo))
    bus = "session" if options.session else "system"
    return service.run(bus, *directories(options), hotplugs, HelperSettings.from_environment(bus))
