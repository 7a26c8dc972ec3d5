"""A V4L2 device: which nodes are one piece of hardware, its description, and its main camera."""

import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from v4l2d.daemon.sources.v4l2.node import V4l2Node
from v4l2d.daemon.sources.v4l2.probe import NodeInfo
from v4l2d.kernel.constants import Capability
from v4l2d.video import pixels

from .device import DeviceFacts, PluggedDevice
from .identity import Fingerprint

_INFRARED_NAME = re.compile(r"\bIR\b|(?i:infra-?red)")
_DEPTH = frozenset({"Z16", "INZI"})
_STEREO = frozenset({"Y8I", "Y12I", "Y16I"})  # The interleaved pictures of two infrared sensors.
_LONGEST_MEDIA_SERIAL = 39


@dataclass(frozen=True, kw_only=True)
class Hardware(DeviceFacts):
    nodes: Mapping[str, NodeInfo]
    infrared: frozenset[str]
    capture_node: str | None

    @property
    def camera_rank(self) -> tuple[bool, ...] | None:
        """Lower is a better default. None for what gives no picture by itself: codecs, ISPs, receivers."""
        if self.capture_node is None:
            return None
        node = self.nodes[self.capture_node]
        if node.capabilities.has(Capability.IO_MC) or not (self.usb or node.video.inputs):
            return None
        source = node.video.configuration
        is_grabber = bool(source.standard or source.timings)
        is_built_in = not (self.usb and self.usb.removable)
        return node.record.simulated, self.capture_node in self.infrared, is_grabber, not self.usb, is_built_in


def describe(group: Sequence[NodeInfo]) -> Hardware:
    ordered = sorted(group, key=lambda node: node.record.position)
    counts: Counter[str] = Counter()
    nodes = {}
    for node in ordered:
        nodes[f"{node.kind}{counts[node.kind]}"] = node
        counts[node.kind] += 1
    captures = {name: node for name, node in nodes.items() if node.kind == "capture"}
    infrared = frozenset(name for name, node in captures.items() if _is_infrared(node, captures))
    capture_node = min(captures, key=lambda name: _picture_rank(nodes[name], name in infrared), default=None)

    queried = [node for node in ordered if node.capabilities.node_flags]
    main = nodes[capture_node] if capture_node else (queried or ordered)[0]
    media_infos = [node.media for node in ordered if node.media]
    media = min(media_infos, key=lambda info: main.record.number not in info.device_numbers, default=None)
    own, usb = main.capabilities, main.record.usb
    serial = media.serial if media else ""
    if usb and (not serial or len(serial.encode()) >= _LONGEST_MEDIA_SERIAL):
        serial = usb.serial or serial
    driver = (media and media.driver) or own.driver
    model = (media and media.model) or own.card or main.record.name
    bus_info = (media and media.bus_info) or own.bus_info or (usb.port if usb else "")
    capability_flags = 0
    for node in queried:
        capability_flags |= node.capabilities.device_flags

    if usb:  # All from sysfs, so that the id holds even when no node can be opened.
        fingerprint = Fingerprint(f"usb_{usb.vendor_id}_{usb.product_id}", usb.serial or serial, usb.port, usb.port)
    else:  # A video node's bus_info and driver go first, since the media node may come much later.
        first = (queried or ordered)[0]
        has_parent = first.record.parent != first.record.syspath
        port = first.record.parent.rpartition("/")[2] if has_parent else model
        place = first.capabilities.bus_info or bus_info or port
        fingerprint = Fingerprint(first.capabilities.driver or driver, serial, place, port)
    return Hardware(
        nodes=nodes,
        infrared=infrared,
        capture_node=capture_node,
        fingerprint=fingerprint,
        product=(usb and usb.product) or model or driver or "Video device",
        driver=driver,
        model=model,
        serial=serial,
        bus_info=bus_info,
        hardware_revision=media.hardware_revision if media else 0,
        driver_version=media.driver_version if media else own.version,
        media_version=media.media_version if media else "",
        usb=usb,
        capability_flags=capability_flags,
    )


def _fourccs(node: NodeInfo) -> set[str]:
    return {listed.fourcc for listed in node.video.formats}


def _is_colourless(node: NodeInfo) -> bool:
    return _fourccs(node) <= pixels.COLOURLESS | _STEREO


def _is_depth(node: NodeInfo) -> bool:
    return bool(_fourccs(node) & _DEPTH)


def _is_infrared(node: NodeInfo, captures: Mapping[str, NodeInfo]) -> bool:
    def named_so(other: NodeInfo) -> bool:
        return bool(_INFRARED_NAME.search(other.record.interface_name or other.capabilities.card))

    if node.record.infrared:
        return True
    if not node.record.usb or len(captures) == 1:
        return False
    # A product called "RGB-IR Camera" has the word on every node, where it tells nothing.
    if named_so(node) and not all(map(named_so, captures.values())):
        return True
    if _is_depth(node):
        return False
    # A depth camera's infrared node may offer its grey picture in UYVY too.
    if _fourccs(node) & _STEREO or ("GREY" in _fourccs(node) and _is_beside_depth(node, captures)):
        return True
    return "GREY" in _fourccs(node) and _is_colourless(node) and not all(map(_is_colourless, captures.values()))


def _is_beside_depth(node: NodeInfo, captures: Mapping[str, NodeInfo]) -> bool:
    """Whether the device measures depth, and the node is not its only source of colour."""
    has_other_colour = any(not _is_colourless(other) and "GREY" not in _fourccs(other) for other in captures.values())
    return any(map(_is_depth, captures.values())) and (has_other_colour or _is_colourless(node))


def _picture_rank(node: NodeInfo, is_infrared: bool) -> tuple[int, ...]:
    """Colour, grey, infrared, depth. Then on USB the larger picture, since an unmarked infrared sensor is small."""
    areas = (size.width.high * size.height.high for listed in node.video.formats for size in listed.sizes)
    is_no_picture = _is_depth(node) and _is_colourless(node)
    return is_no_picture, is_infrared, _is_colourless(node), -max(areas, default=0) if node.record.usb else 0


def group_nodes(nodes: Sequence[NodeInfo]) -> list[list[NodeInfo]]:
    """A USB device is one group. Elsewhere a media topology is, and the sysfs parent decides the rest.

    The topology goes first because one parent can hold several devices, as it does for vivid.
    """
    groups: dict[str, list[NodeInfo]] = defaultdict(list)
    media_nodes = [node for node in nodes if node.media and node.media.device_numbers and not node.record.usb]
    by_number: dict[tuple[int, int], NodeInfo] = {}
    by_parent: dict[str, list[NodeInfo]] = defaultdict(list)
    for media_node in sorted(media_nodes, key=lambda node: node.record.syspath):
        assert media_node.media
        by_parent[media_node.record.parent].append(media_node)
        by_number |= dict.fromkeys((media_node.record.number, *media_node.media.device_numbers), media_node)
    for node in nodes:
        anchor = None
        if not node.record.usb:
            anchor = by_number.get(node.record.number) or _sibling(node, by_parent[node.record.parent])
        groups[anchor.record.syspath if anchor else node.record.parent].append(node)
    return list(groups.values())


def _sibling(node: NodeInfo, media_nodes: list[NodeInfo]) -> NodeInfo | None:
    """The media node of the same parent that a node outside every topology belongs with."""
    if len(media_nodes) == 1:
        return media_nodes[0]
    return next((m for m in media_nodes if m.media and m.media.bus_info == node.capabilities.bus_info), None)


class V4l2Device(PluggedDevice):
    kind = "v4l2"
    facts: Hardware

    @property
    def camera_rank(self) -> tuple[bool, ...] | None:
        return self.facts.camera_rank

    def default_sharing(self, general: str) -> str:
        """Not for v4l2loopback's devices, whose producers need the real node."""
        is_loopback = self.capture_node and self.capture_node.record.syspath.startswith("/sys/devices/virtual/")
        return "" if is_loopback else super().default_sharing(general)

    def adopt(self, hardware: Hardware, nodes_by_syspath: Mapping[str, V4l2Node]) -> None:
        self.facts = hardware
        self.nodes = {name: nodes_by_syspath[info.record.syspath] for name, info in hardware.nodes.items()}
        self.camera = self.nodes.get(hardware.capture_node or "")
        for name, node in self.nodes.items():
            node.device, node.name, node.is_infrared = self, name, name in hardware.infrared
