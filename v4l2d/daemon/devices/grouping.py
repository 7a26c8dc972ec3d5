"""Which nodes are one piece of hardware."""

from collections import defaultdict
from collections.abc import Sequence

from v4l2d.daemon.sources.v4l2.probe import NodeInfo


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
