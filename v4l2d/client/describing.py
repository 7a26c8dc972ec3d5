"""Modes and streams in a few words, as `v4l2dctl` and the viewer show them."""

from collections.abc import Mapping
from typing import Any

from v4l2d.common import names

from .manager import StreamInfo
from .objects import Node


def mode_text(mode: Mapping[str, Any]) -> str:
    """Of a camera's `mode`, or of a stream's format. Empty for a camera that is off."""
    if not mode:
        return ""
    return "{format} {width}x{height}".format_map(mode) + (f" at {mode['fps']:g} fps" if mode["fps"] else "")


def stream_text(stream: StreamInfo) -> str:
    measured = f" ({stream.measured_fps:.1f} measured)" if stream.measured_fps else ""
    return mode_text(stream.interfaces[names.STREAM]["Format"]) + measured


def is_from(stream: StreamInfo, node: Node) -> bool:
    return bool(stream.interfaces[names.STREAM]["Node"] == node.object_path)
