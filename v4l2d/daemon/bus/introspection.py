"""The interfaces, read from the XML files that define them."""

import re
from dataclasses import dataclass
from xml.etree import ElementTree

from v4l2d import errors
from v4l2d.common import names
from v4l2d.common.resources import data_directory
from v4l2d.common.text import listed

_ACCESS = ("none", "capture", "configure", "administer")
_STANDARD = (names.PEER, names.INTROSPECTABLE, names.PROPERTIES, names.OBJECT_MANAGER)
_EMITS = "org.freedesktop.DBus.Property.EmitsChangedSignal"


@dataclass(frozen=True)
class Method:
    handler: str  # Its name in Python.
    in_signature: str
    out_signature: str
    result_count: int
    access: str


@dataclass(frozen=True)
class InterfaceInfo:
    xml: str
    methods: dict[str, Method]
    signals: dict[str, str]
    properties: dict[str, str]
    unsignalled: frozenset[str]


def load_interfaces() -> dict[str, InterfaceInfo]:
    files = sorted(data_directory("dbus").glob("*.xml"))
    elements = (element for file in files for element in ElementTree.parse(file).iter("interface"))
    return {element.attrib["name"]: _interface(element) for element in elements}


def _annotation(element: ElementTree.Element, name: str) -> str:
    return next((note.attrib["value"] for note in element.iter("annotation") if note.get("name") == name), "")


def _types(element: ElementTree.Element, direction: str | None) -> list[str]:
    return [arg.attrib["type"] for arg in element.iter("arg") if arg.get("direction") == direction]


def _access(interface: str, method: ElementTree.Element) -> str:
    """The annotation is required, so that a new method is never open to all by oversight."""
    access = "none" if interface in _STANDARD else _annotation(method, "org.v4l2d.Access")
    if access not in _ACCESS:
        raise errors.Failed(
            f"{interface}.{method.get('name')} needs the annotation org.v4l2d.Access, with one of: {listed(_ACCESS)}. "
            "Add it to the XML file."
        )
    return access


def _method(interface: str, element: ElementTree.Element) -> Method:
    results = _types(element, "out")
    return Method(
        handler=re.sub("(?<!^)(?=[A-Z])", "_", element.attrib["name"]).lower(),
        in_signature="".join(_types(element, "in")),
        out_signature="".join(results),
        result_count=len(results),
        access=_access(interface, element),
    )


def _interface(element: ElementTree.Element) -> InterfaceInfo:
    properties = list(element.iter("property"))
    return InterfaceInfo(
        xml=re.sub(r"\n\s*\n", "\n", ElementTree.tostring(element, "unicode").strip()),
        methods={method.attrib["name"]: _method(element.attrib["name"], method) for method in element.iter("method")},
        signals={signal.attrib["name"]: "".join(_types(signal, None)) for signal in element.iter("signal")},
        properties={entry.attrib["name"]: entry.attrib["type"] for entry in properties},
        unsignalled=frozenset(entry.attrib["name"] for entry in properties if _annotation(entry, _EMITS) == "false"),
    )
