"""Make the reference pages from their sources: the D-Bus XML and the command parsers.

Run `make docs` after changing either. A test fails while a page is out of date.
"""

import argparse
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

from v4l2d import errors
from v4l2d.cli import commands
from v4l2d.cli.main import EXIT_CODES
from v4l2d.main import build_parser

CHECKOUT = Path(__file__).parents[1]
_INTERFACES = (
    "Manager1",
    "Device1",
    "Node1",
    "VideoCapture1",
    "Crop1",
    "Controls1",
    "Tuner1",
    "VirtualCamera1",
    "Stream1",
)
CLIENT_EXAMPLES = [
    ("v4l2dctl alias desk", "Name the default camera."),
    ("v4l2dctl controls desk brightness+=5", "Make it brighter. The value returns after a replug."),
    ("v4l2dctl snapshot desk -o picture.jpg", "Take a picture, also while other programs stream."),
    ("v4l2dctl snapshot --interval 10s --duration 1h -o timelapse/%H%M%S.jpg", "Take a timelapse."),
    ("v4l2dctl capture --copy --segment 10m --duration 1h -o door-%F-%H%M.mkv", "Record in files of ten minutes."),
    ("v4l2dctl who", "Show who uses the cameras."),
    ("sudo v4l2dctl block", "Stop every stream, until `sudo v4l2dctl unblock`."),
]
_GENERATED = re.compile(r"(?<=<!-- Made by `make docs` from here on. -->\n).*", re.DOTALL)


def _commented(parent: ElementTree.Element) -> Iterator[tuple[ElementTree.Element, str]]:
    """Each element with the comment before it. One without a comment is an error."""
    for comment, element in zip(parent[::2], parent[1::2], strict=True):
        assert comment.tag is ElementTree.Comment, f"{ElementTree.tostring(comment)!r} has no comment"
        yield element, textwrap.dedent(comment.text or "").strip()


def _member(element: ElementTree.Element, comment: str) -> str:
    def arguments(is_result: bool) -> str:
        chosen = (arg for arg in element.iter("arg") if (arg.get("direction") == "out") == is_result)
        return ", ".join(f"{arg.get('type')} {arg.get('name')}" for arg in chosen)

    results = f" → {arguments(True)}" if arguments(True) else ""
    access = next((note.get("value") for note in element.iterfind("annotation[@name='org.v4l2d.Access']")), "none")
    needs = "" if access == "none" else f" needs `{access}`"
    kind = "Signal " if element.tag == "signal" else ""
    return f"### {element.get('name')}\n\n{kind}`({arguments(False)}){results}`{needs}.\n\n{comment}\n"


def _dbus_sections() -> Iterator[str]:
    for name in _INTERFACES:
        parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
        [(interface, about)] = _commented(ElementTree.parse(CHECKOUT / f"dbus/org.v4l2d.{name}.xml", parser).getroot())
        members = list(_commented(interface))
        yield f"## {interface.get('name')}\n\n{about}\n"
        properties = [(e, " ".join(comment.split())) for e, comment in members if e.tag == "property"]
        if properties:
            rows = "".join(f"| `{e.get('name')}` | `{e.get('type')}` | {comment} |\n" for e, comment in properties)
            yield f"| Property | Type | Meaning |\n|---|---|---|\n{rows}"
        yield from (_member(element, comment) for element, comment in members if element.tag != "property")
    kinds = (kind for kind in errors.Error.__subclasses__() if kind is not errors.DaemonUnavailable)
    rows = "".join(f"| `{kind.__name__}` | {kind.__doc__} |\n" for kind in kinds)
    yield f"## Errors\n\n| `{errors.BUS_PREFIX}` | Meaning |\n|---|---|\n{rows}"


def _usage(flag: commands.Flag) -> str:
    return f"{', '.join(flag.names)} {flag.metavar}".strip()


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:] + "."


def _takers(flag: commands.Flag) -> tuple[str, ...]:
    return tuple(name for name, command in commands.COMMANDS.items() if flag in command.flags)


def _command_sections() -> Iterator[str]:
    items = ""
    shared: dict[tuple[str, ...], dict[commands.Flag, str]] = {}
    for name, command in commands.COMMANDS.items():
        items += f"- **`{f'{name} {command.arguments}'.strip()}`**: {command.summary}\n"
        for flag in command.flags:
            item = f"- `{_usage(flag)}`: {flag.help}\n"
            if _takers(flag) == (name,):
                items += f"  {item}"
            else:
                shared.setdefault(_takers(flag), {})[flag] = item
    yield f"## Reference\n\n{commands.ABOUT_DEVICES}\n"
    yield f"Flags that several commands take are under [Shared flags](#shared-flags).\n\n{items}"
    yield "## Shared flags\n"
    for takers, flags in shared.items():
        yield f"Of {', '.join(f'`{name}`' for name in takers)}:\n\n{''.join(flags.values())}"
    rows = "".join(f"| {code} | {meaning} |\n" for code, (meaning, _) in EXIT_CODES.items())
    yield f"## Exit codes\n\n| Code | Meaning |\n|---|---|\n{rows}"


def _man_page(name: str, section: int, summary: str, parts: dict[str, list[str | tuple[str, str]]]) -> str:
    """A pair is a term and its meaning."""

    def escaped(text: str) -> str:
        return "\\&" + text.replace("-", "\\-").replace("`", "")

    lines = ['.\\" Made by `make docs`.', f'.TH {name.upper()} {section} "" v4l2d', ".SH NAME", f"{name} \\- {summary}"]
    for title, items in parts.items():
        lines.append(f'.SH "{title}"')
        for item in items:
            is_term = isinstance(item, tuple)
            lines += [".TP", f'.B "{escaped(item[0])}"', escaped(item[1])] if is_term else [".PP", escaped(str(item))]
    return "\n".join(lines) + "\n"


def _client_man_page() -> str:
    listed = commands.COMMANDS
    flags = dict.fromkeys(flag for command in listed.values() for flag in command.all_flags)

    def meaning(flag: commands.Flag) -> str:
        takers = _takers(flag)
        return (f"For {', '.join(takers)}: " if takers else "") + flag.help

    parts: dict[str, list[str | tuple[str, str]]] = {
        "SYNOPSIS": ["v4l2dctl COMMAND [DEVICE] [OPTIONS]"],
        "DESCRIPTION": [commands.DESCRIPTION, commands.ABOUT_DEVICES],
        "COMMANDS": [(f"{name} {command.arguments}", _sentence(command.summary)) for name, command in listed.items()],
        "OPTIONS": [(_usage(flag), meaning(flag)) for flag in flags],
        "EXIT STATUS": [(str(code), text) for code, (text, _) in EXIT_CODES.items()],
        "ENVIRONMENT": [
            ("V4L2D_BUS", "session or system. Unset, the session bus is used if the daemon runs there."),
            ("NO_COLOR", "Turns colour off."),
        ],
        "EXAMPLES": list(CLIENT_EXAMPLES),
        "SEE ALSO": ["v4l2d(8), v4l2-ctl(1)"],
    }
    return _man_page("v4l2dctl", 1, "list, set up and capture from cameras", parts)


def _flags_of(parser: argparse.ArgumentParser) -> Iterator[tuple[str, str]]:
    for action in parser._actions:
        if isinstance(action.choices, dict):
            for name, command in action.choices.items():
                yield name, command.description
                yield from ((f"{name} {flag}", text) for flag, text in _flags_of(command))
        elif action.dest != "help":
            yield f"{action.option_strings[0]} {action.metavar or ''}".strip(), action.help or ""


def _daemon_man_page() -> str:
    parts: dict[str, list[str | tuple[str, str]]] = {
        "SYNOPSIS": [
            "v4l2d [--session] [--demo [PROFILE]]... [--state-dir DIR] [--runtime-dir DIR]",
            "v4l2d install|uninstall",
        ],
        "DESCRIPTION": [
            "v4l2d publishes each camera on D-Bus under a lasting id, remembers its settings, and shares its frames "
            "among programs. systemd starts it when a camera appears or a program asks for it."
        ],
        "OPTIONS": list(_flags_of(build_parser())),
        "FILES": [
            ("/var/lib/v4l2d", "The remembered settings, and the kill switch."),
            ("/run/v4l2d", "Links to the cameras: by-id, by-alias and default."),
        ],
        "ENVIRONMENT": [
            ("V4L2D_LIBCAMERA_PIPELINES", "libcamera's pipeline handlers to use, with commas. Empty, it is not used."),
            ("V4L2D_LIBCAMERA_PYTHON", "For libcamera's helper: the Python that has the bindings."),
        ],
        "SIGNALS": [("SIGUSR1", "Turns the kill switch on, also while the bus is flooded.")],
        "EXAMPLES": [
            ("v4l2d --session --demo", "Serve yourself alone, and add a simulated camera."),
            ("journalctl --unit v4l2d V4L2D_EVENT=capture-began", "List who has captured."),
        ],
        "SEE ALSO": ["v4l2dctl(1), polkit(8)"],
    }
    return _man_page("v4l2d", 8, "the camera service", parts)


def pages() -> dict[Path, str]:
    made = {CHECKOUT / "man/v4l2dctl.1": _client_man_page(), CHECKOUT / "man/v4l2d.8": _daemon_man_page()}
    for name, sections in (("dbus", _dbus_sections()), ("commands", _command_sections())):
        path = CHECKOUT / f"docs/{name}.md"
        made[path] = _GENERATED.sub("", path.read_text(), count=1) + "\n" + "\n".join(sections)
    return made


if __name__ == "__main__":
    for page, content in pages().items():
        page.write_text(content)
