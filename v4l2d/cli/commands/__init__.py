"""The subcommands and their flags. The man page, the manual and completion are made from this table.

A handler is `module:function` in this package. Only the chosen one is imported, which keeps the start quick.
"""

import argparse
from dataclasses import dataclass
from typing import Any, NoReturn

from v4l2d import __version__, errors
from v4l2d.cli import values
from v4l2d.common.text import listed, quoted, suggestion


@dataclass(frozen=True)
class Flag:
    names: tuple[str, ...]
    help: str
    metavar: str = ""  # Empty for a switch.
    type: Any = str
    choices: tuple[str, ...] = ()  # For completion. The daemon checks the value.


@dataclass(frozen=True)
class Command:
    handler: str
    summary: str
    arguments: str = "[DEVICE]"
    most_words: int = 1
    flags: tuple[Flag, ...] = ()
    prints: bool = True

    @property
    def all_flags(self) -> tuple[Flag, ...]:
        return (*self.flags, *([DEVICE] if "DEVICE" in self.arguments else ()), *([JSON] if self.prints else ()))


JSON = Flag(("--json",), "print JSON")
DEVICE = Flag(("-d", "--device"), "the device, where a bare word could be taken for a value", "DEVICE")
NODE = Flag(("--node",), "use this node of the device, such as capture1 or radio0", "NODE")
_OUTPUT = Flag(("-o", "--output"), "the file to write, with any strftime patterns; - is standard output", "FILE")
_QUALITY = Flag(
    ("--quality",), "1 to 100, or low, medium, high or best", "LEVEL", values.quality, tuple(values.QUALITIES)
)
_SECONDS = Flag(("-t", "--seconds", "--duration"), "stop after this long, such as 90s or 1h", "TIME", values.duration)
_WAIT = Flag(("--wait",), "at the start, wait for a camera that is absent or busy, and for the daemon")
_SERIES = (
    Flag(("--max-age",), "remove the files of this series that are older, such as 30d", "TIME", values.duration),
    Flag(("--max-size",), "remove the oldest files of this series beyond this, such as 20G", "SIZE", values.byte_count),
    Flag(("--latest",), "also keep the newest picture in this file, such as latest.jpg", "FILE"),
)
_PICTURE = (
    Flag(
        ("--format",),
        "a FourCC, or a name such as mjpeg or rgb24",
        "FORMAT",
        choices=("mjpeg", "rgb24", "i420", "YUYV"),
    ),
    Flag(("-s", "--size"), "the size to aim for, such as 1280x720 or 720p", "SIZE", values.size),
    Flag(("--width",), "the width to aim for", "PIXELS", values.whole),
    Flag(("--height",), "the height to aim for", "PIXELS", values.whole),
    Flag(("--fps",), "the frame rate to aim for, such as 30 or 30000/1001", "RATE", values.positive),
    Flag(("--exact",), "give exactly that size and rate, by cropping, scaling and skipping frames"),
    Flag(("--flip",), "horizontal, vertical or both", "WAY", choices=("horizontal", "vertical", "both")),
    Flag(("--rotate",), "90, 180 or 270, clockwise", "DEGREES", values.whole, ("90", "180", "270")),
    Flag(("--io",), "auto, mmap, userptr or read", "METHOD", choices=("auto", "mmap", "userptr", "read")),
    NODE,
)
_CAPTURE = (
    Flag(("-n", "--frames"), "stop after this many frames", "COUNT", values.whole),
    _SECONDS,
    Flag(("--segment",), "begin a new file each time that this long has passed", "TIME", values.duration),
    Flag(("--copy",), "record the camera's own H.264 or MJPEG, without encoding it again"),
    _QUALITY,
    Flag(("--reconnect",), "wait out an unplug, or a restart of the daemon"),
    _WAIT,
    *_SERIES,
    Flag(("--json-lines",), "print one line of JSON for each file, once it is finished"),
    Flag(("--native",), "take the camera's own frames in its nearest mode, never converted"),
    Flag(("--encoding",), "the Y'CbCr matrix, such as bt601 or bt709", "MATRIX", choices=("bt601", "bt709")),
    Flag(("--range",), "full or limited, for Y'CbCr", "RANGE", choices=("full", "limited")),
    Flag(("--transport",), "shared (default), pipe or dmabuf", "NAME", choices=("shared", "pipe", "dmabuf")),
    Flag(("--queue",), "how many frames may wait to be written, 1 to 8 (default 8)", "COUNT", values.whole),
)
_SNAPSHOT = (
    Flag(("--type",), "jpeg or png (default: by the file name, else jpeg)", "TYPE", choices=("jpeg", "png")),
    _QUALITY,
    Flag(("--interval", "--every"), "take a picture each time that this long has passed", "TIME", values.duration),
    Flag(("-n", "--count"), "with --interval, stop after this many pictures", "COUNT", values.whole),
    _SECONDS,
    _WAIT,
    *_SERIES,
)

PRESET_ACTIONS = ("list", "save", "apply", "delete")
VIRTUAL_ACTIONS = ("list", "add", "remove")

COMMANDS = {
    "list": Command(
        "listing:list_devices",
        "list the devices; * marks the default one",
        "",
        0,
        (Flag(("-a", "--all"), "also those that are remembered but not plugged in"),),
    ),
    "info": Command("listing:info", "show a device, its nodes and their capabilities"),
    "formats": Command("listing:formats", "list a camera's formats, sizes and rates", flags=(NODE,)),
    "monitor": Command(
        "listing:monitor_events",
        "print hotplug and other changes as they happen",
        flags=(
            Flag(("--present",), "begin with the devices and streams that are there already"),
            Flag(("--notify",), "also show a desktop notification when a program starts a camera, or is denied one"),
        ),
    ),
    "wait": Command(
        "listing:wait",
        "wait until a device is present",
        flags=(Flag(("--timeout",), "give up after this long, with exit code 3", "TIME", values.seconds),),
    ),
    "view": Command("view:view", "show the live picture in a window", prints=False),
    "snapshot": Command(
        "snapshot:snapshot", "save a picture, or one at each interval", flags=(_OUTPUT, *_SNAPSHOT, *_PICTURE)
    ),
    "capture": Command(
        "capture:capture", "record to .mkv, .mp4 or .y4m, or write raw frames", flags=(_OUTPUT, *_CAPTURE, *_PICTURE)
    ),
    "controls": Command(
        "controls:controls",
        "list, read or set controls; NAME+=N and NAME-=N change one by N",
        "[DEVICE] [NAME[=VALUE]...]",
        1024,
        (
            Flag(("--temporary",), "set them until the camera is unplugged, and do not remember them"),
            Flag(("--reset",), "put back the defaults"),
            Flag(("--forget",), "stop restoring the named controls"),
            NODE,
        ),
    ),
    "move": Command(
        "controls:move",
        "move a camera one step: left, right, up, down, in, out, near or far",
        "[DEVICE] DIRECTION...",
        5,
        (
            Flag(("--seconds",), "how long the motors run, up to 5 (default 0.25)", "SECONDS", values.positive),
            Flag(("--speed",), "a part of the top speed, up to 1 (default: the camera's own)", "PART", values.positive),
            NODE,
        ),
        prints=False,
    ),
    "preset": Command(
        "controls:preset",
        "list, save, apply or delete named sets of control values",
        "[DEVICE] [save|apply|delete NAME]",
        3,
        (Flag(("--only",), "save only these controls, such as pan_absolute,tilt_absolute", "CONTROLS"), NODE),
    ),
    "crop": Command(
        "inputs:crop",
        "show or set the crop",
        "[DEVICE] [WIDTHxHEIGHT+LEFT+TOP]",
        2,
        (Flag(("--reset",), "take the whole picture again"), NODE),
    ),
    "input": Command(
        "inputs:video_input",
        "list the inputs, or switch to one by number or name",
        "[DEVICE] [INPUT]",
        2,
        (Flag(("--audio",), "the audio inputs"), NODE),
    ),
    "standard": Command("inputs:standard", "show or set the TV standard", "[DEVICE] [NAME|auto]", 2, (NODE,)),
    "timings": Command(
        "inputs:timings", "show or set the timings of an HDMI input", "[DEVICE] [NAME|auto]", 2, (NODE,)
    ),
    "tune": Command("inputs:tune", "show the tuner, or tune it, as in 98.5MHz", "[DEVICE] [FREQUENCY]", 3, (NODE,)),
    "alias": Command(
        "settings:alias",
        "show or set your own name for a device",
        "[DEVICE] [ALIAS]",
        2,
        (Flag(("--remove",), "remove it"),),
    ),
    "default": Command(
        "settings:default", "show or choose the default device", flags=(Flag(("--auto",), "let v4l2d choose again"),)
    ),
    "forget": Command("settings:forget", "drop the alias and the settings of a device, present or not", "DEVICE"),
    "settings": Command("settings:settings", "show what is remembered of every device or of one, present or not"),
    "replace": Command(
        "settings:replace", "move a camera's alias, settings and presets to the one that replaces it", "OLD NEW", 2
    ),
    "export": Command(
        "settings:export",
        "print the settings of every device or of one, as JSON",
        flags=(Flag(("-o", "--output"), "the file to write", "FILE"),),
    ),
    "import": Command(
        "settings:import_file",
        "take all the settings of a file, or none; - is standard input",
        "FILE",
        flags=(Flag(("--dry-run",), "check the file and show what would change, but change nothing"),),
    ),
    "refresh": Command("settings:refresh", "query a device again", prints=False),
    "share": Command(
        "sharing:share",
        "let browsers and other unchanged programs share a camera; prints its camera file",
        flags=(
            Flag(("--in-place",), "put the camera file at the camera's own path, and close the real nodes"),
            Flag(("--exclusive",), "also close the real nodes to every program but v4l2d"),
            Flag(("--all",), "every camera that has no setting of its own, also those plugged in later"),
            Flag(("--loopback",), "also make a v4l2loopback device, for programs that insist on a character device"),
        ),
    ),
    "unshare": Command(
        "sharing:unshare",
        "remove the camera file, and open the real nodes again",
        flags=(
            Flag(("--all",), "end all sharing, also of absent and later cameras"),
            Flag(("--loopback",), "remove only the loopback device"),
        ),
    ),
    "virtual": Command(
        "virtual:virtual",
        "list, add or remove virtual cameras; add prints the output file",
        "[add|remove NAME]",
        2,
        (
            Flag(("-s", "--size"), "the camera's size, such as 1080p (default 1280x720)", "SIZE", values.size),
            Flag(("--fps",), "the camera's frame rate (default 30)", "RATE", values.positive),
            Flag(("--everyone",), "let other users watch it; this needs an administrator"),
            Flag(("--owner",), "add it for another user; this needs an administrator", "USER"),
        ),
    ),
    "feed": Command(
        "feed:feed",
        "play a video, a picture, a URL or - into a virtual camera; a new name adds one until the command ends",
        "NAME SOURCE",
        2,
        (Flag(("--loop",), "play it again and again, and wait for a URL that fails"),),
        prints=False,
    ),
    "who": Command("usage:who", "show who is using the cameras"),
    "close": Command("usage:close", "end a stream, by its number in `who`", "STREAM", prints=False),
    "block": Command("privacy:block", "pause the streams of every camera or of one, and refuse new ones"),
    "unblock": Command("privacy:unblock", "lift the block on all cameras, or that of one"),
    "deny": Command(
        "privacy:deny",
        "keep a program from every camera or from one; '*' is every other program",
        "PROGRAM [DEVICE]",
        2,
    ),
    "allow": Command(
        "privacy:allow", "let a program use every camera or one, despite a wider denial", "PROGRAM [DEVICE]", 2
    ),
    "rules": Command(
        "privacy:rules",
        "list the rules of `deny` and `allow`, or remove one",
        "[--remove PROGRAM [DEVICE]]",
        2,
        (Flag(("--remove",), "remove the rule for this program and this device, or all devices"),),
    ),
    "doctor": Command("doctor:doctor", "find why a camera does not work; this starts it for a moment"),
    "profile": Command(
        "profile:profile",
        "write a camera's modes and controls as a profile, for a bug report or a test",
        flags=(
            Flag(("-o", "--output"), "the file to write", "FILE"),
            Flag(("-n", "--frames"), "also start the camera, and save this many frames", "COUNT", values.whole),
            Flag(("--format",), "the camera's format for those frames", "FORMAT", choices=("mjpeg", "YUYV")),
            Flag(("-s", "--size"), "the size to aim for in those frames", "SIZE", values.size),
            NODE,
        ),
    ),
    "gstreamer-path": Command("listing:gstreamer_path", "print the directory to put in GST_PLUGIN_PATH", "", 0),
}
DESCRIPTION = "List, set up and capture from cameras, through v4l2d."
_FOR_EVERY_DEVICE = ("monitor", "settings", "export", "who", "block", "unblock", "deny", "allow", "rules", "doctor")
_SELECTORS = "DEVICE is an id, alias, name, serial number, bus_info or /dev path."
ABOUT_DEVICES = (
    f"{_SELECTORS} Without it, the default device is meant, but every device in: {listed(_FOR_EVERY_DEVICE)}."
)


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise errors.InvalidArgument(f"{message[0].upper()}{message[1:]}. See `{self.prog} --help`.")


def parse(arguments: list[str]) -> argparse.Namespace:
    """Only the chosen command's parser is built, which keeps the start quick."""
    first = next((word for word in arguments if word != "--json"), "list")
    if first == "help" and (topics := [word for word in arguments if word not in ("help", "--json", "-h", "--help")]):
        return parse([topics[0], "--help"])
    if first in ("-h", "--help", "help", "--version"):
        print(f"v4l2dctl {__version__}" if first == "--version" else _overview())
        raise SystemExit(0)
    if first not in COMMANDS:
        raise errors.InvalidArgument(f"There is no command {quoted(first)}. {suggestion(first, COMMANDS)}")
    command, rest = COMMANDS[first], list(arguments)
    if first in rest:
        rest.remove(first)
    parser = _parser(first, command)
    # Intermixed parsing loses a "--" in some versions of Python.
    flagged, literal = (rest[: rest.index("--")], rest[rest.index("--") + 1 :]) if "--" in rest else (rest, [])
    options = parser.parse_intermixed_args(flagged)
    options.words += literal
    if len(options.words) > command.most_words:
        parser.error(f"{quoted(options.words[command.most_words])} is one word too many; quote a name with spaces")
    return options


def _parser(name: str, command: Command) -> _CommandParser:
    unnamed = "every device" if name in _FOR_EVERY_DEVICE else "the default device"
    parser = _CommandParser(
        prog=f"v4l2dctl {name}",
        usage=" ".join(filter(None, ("%(prog)s", command.arguments, "[OPTIONS]"))),
        description=command.summary[0].upper() + command.summary[1:] + ".",
        epilog=f"{_SELECTORS} Without it, {unnamed} is meant." if "DEVICE" in command.arguments else None,
        allow_abbrev=False,
    )
    parser.add_argument("words", nargs="*", help=argparse.SUPPRESS)
    for flag in command.all_flags:
        if flag.metavar:
            parser.add_argument(*flag.names, metavar=flag.metavar, type=flag.type, help=flag.help)
        else:
            parser.add_argument(*flag.names, action="store_true", help=flag.help)
    parser.set_defaults(handler=command.handler, node=None)
    return parser


def _overview() -> str:
    rows = "".join(f"  {name:<16}{command.summary}\n" for name, command in COMMANDS.items())
    return (
        f"usage: v4l2dctl COMMAND [DEVICE] [OPTIONS]\n\n{DESCRIPTION}\n\ncommands:\n{rows}\n"
        f"{ABOUT_DEVICES}\n`v4l2dctl help COMMAND` shows a command's options."
    )
