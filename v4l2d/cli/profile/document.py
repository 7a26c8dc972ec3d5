"""The whole profile of a device, and its text."""

import json
import re
from typing import Any

from v4l2d import __version__, client, errors
from v4l2d.common import names
from v4l2d.kernel.uvc import tables

from .controls import describe_controls
from .formats import describe_formats, written_rate

_LONGEST_NAME = 63  # A USB string has 126 UTF-16 units, and a character takes up to two.
_LINE_LENGTH = 100


class ProfileDraft:
    def __init__(self, device: client.Device) -> None:
        self.omissions: list[str] = []
        self._device = device
        self._name = self._without_serial(_product(device))[:_LONGEST_NAME]
        self._functions: dict[str, dict[str, Any]] = {}  # By the node's name.
        self._has_signed_zoom = False
        self._captures = [node for node in device.nodes if node.kind == "capture"]
        if not self._captures:
            raise errors.NotSupported(f"{device} captures no video, so it has no profile. `v4l2dctl list` has others.")
        for node in self._captures:
            self._add_function(node)
        if not self._functions:
            causes = [node.error for node in self._captures if node.error] or ["`v4l2dctl formats` lists its own."]
            raise errors.NotSupported(f"{device} has no format that a profile can hold. {causes[0]}")

    def frames_of(self, node: client.Node, mode: client.Format) -> list[str]:
        """The list that takes the file names of frames in this mode."""
        formats = self._functions.get(node.name, {}).get("formats", ())
        entry = next((each for each in formats if each["fourcc"] == mode.format), None)
        if entry is None or mode.width not in tables.SIDES or mode.height not in tables.SIDES:
            raise errors.NotSupported(
                f"A profile cannot hold frames of {mode.format} at {mode.width}x{mode.height}. "
                "Choose another mode with --format and --size."
            )
        size = f"{mode.width}x{mode.height}"
        entry["sizes"].setdefault(size, [written_rate(round(min(mode.fps or 30.0, tables.FASTEST), 3))])  # In a range.
        files: list[str] = entry.setdefault("frames", {}).setdefault(size, [])
        return files

    def text(self) -> str:
        device = client.device(self._device.id)  # Afresh, for the quirks that our own questions have brought up.
        quirks = [sentence.replace(device.name, "The camera", 1) for node in device.nodes for sentence in node.quirks]
        driver = f"{device.driver or device.kind} {device.driver_version}".strip()
        origin = f"Written by v4l2dctl {__version__}. The driver was {driver}."
        notes = [origin, *quirks, *(f"Left out: {each}." for each in self.omissions)]
        document = {
            "note": [self._without_serial(each) for each in notes],
            "id": device.vendor_id and f"{device.vendor_id}:{device.product_id}",
            "name": self._name,
            "linux": "7.0" if self._has_signed_zoom or _is_linux_7(device) else "",
            "functions": list(self._functions.values()),
        }
        return _laid_out({key: value for key, value in document.items() if value}, "") + "\n"

    def _add_function(self, node: client.Node) -> None:
        def omit(what: str) -> None:
            if (omission := what + f" ({node.name})" * (len(self._captures) > 1)) not in self.omissions:
                self.omissions.append(omission)

        has_room = len(self._functions) < tables.MOST_FUNCTIONS
        if not (formats := describe_formats(node, omit) if has_room and node.can_capture else []):
            omit("the whole node" + (f", which cannot be queried: {node.error.rstrip('.')}" if node.error else ""))
            return
        if len(node.inputs) > 1 or node.standard or node.timings:
            omit("inputs, standards and timings; the formats are those of the present input")
        if names.CROP in node.interfaces and node.crop.settable:
            omit("the crop")
        controls = node.controls() if names.CONTROLS in node.interfaces else []
        self._has_signed_zoom |= any(each.name == "zoom_continuous" and each.minimum < 0 for each in controls)
        function = {
            "name": self._interface_name(node),
            "default": _default_mode(node, formats),
            "formats": formats,
            "controls": describe_controls(controls, omit),
        }
        self._functions[node.name] = {key: value for key, value in function.items() if value}

    def _interface_name(self, node: client.Node) -> str:
        """uvcvideo's card is "PRODUCT: INTERFACE", cut to 31 bytes. The cut may lose the word that marks infrared."""
        product, _, name = self._without_serial(node.card).partition(": ")
        name = name if product == self._name else ""
        if node.infrared and not re.search(r"\bIR\b", name):
            return f"{name} IR".strip()
        return "" if self._name.startswith(name) else name

    def _without_serial(self, text: str) -> str:
        """Some products have it in their name. A shorter one, or a plain word, tells no two cameras apart."""
        serial = self._device.serial
        return text.replace(serial, "SERIAL") if len(serial) > 4 and re.search("[0-9]", serial) else text


def _product(device: client.Device) -> str:
    """The name, without what tells it from its twins."""
    marks = "|".join(re.escape(each) for each in (device.serial, device.bus_info, device.id) if each)
    return re.sub(rf"( \((port [0-9.]+|{marks})\))+$", "", device.name)


def _is_linux_7(device: client.Device) -> bool:
    major = device.driver_version.partition(".")[0]
    return major.isdecimal() and int(major) >= 7


def _default_mode(node: client.Node, formats: list[dict[str, Any]]) -> str:
    """Also if it is the first one, so that it outlasts an editor that sorts the keys of `sizes`."""
    modes = [f"{entry['fourcc']} {size}" for entry in formats for size in entry["sizes"]]
    default = "{format} {width}x{height}".format_map(node.default_format) if node.default_format else ""
    return default if default in modes and len(modes) > 1 else ""


def _laid_out(value: object, indent: str) -> str:
    """JSON with one line for each size and each control, as a person would write it."""
    members = list(value.values()) if isinstance(value, dict) else value if isinstance(value, list) else []
    line, inner = json.dumps(value, ensure_ascii=False), indent + "  "
    is_shallow = not any(isinstance(each, dict) for each in members)
    if not members or (is_shallow and len(line) <= _LINE_LENGTH):
        return line
    keys = [f"{json.dumps(key)}: " for key in value] if isinstance(value, dict) else [""] * len(members)
    rows = ",\n".join(inner + key + _laid_out(each, inner) for key, each in zip(keys, members, strict=True))
    return f"{line[0]}\n{rows}\n{indent}{line[-1]}"
