"""What a node is: VIDIOC_QUERYCAP, and the media controller's description of the device."""

import errno
from ctypes import addressof
from dataclasses import dataclass

from v4l2d.common.text import from_device

from . import ioctls, structs
from .constants import BufferType, Capability, flag_names
from .handle import Handle

MEDIA_ENT_F_CAM_SENSOR = 0x20001
_MOST_INTERFACES = _MOST_ENTITIES = 1024
_FIRST_WITH_EDID = (6, 12)


@dataclass(frozen=True)
class Capabilities:
    driver: str = ""
    card: str = ""
    bus_info: str = ""
    version: str = ""
    device_flags: int = 0
    node_flags: int = 0

    def has(self, flags: Capability) -> bool:
        """Whether the node has any of the flags."""
        return bool(self.node_flags & int(flags))  # `&` with a flag would build another, slowly.

    @property
    def capture_type(self) -> BufferType:
        multi_planar = self.has(Capability.VIDEO_CAPTURE_MPLANE | Capability.VIDEO_M2M_MPLANE)
        return BufferType.VIDEO_CAPTURE_MPLANE if multi_planar else BufferType.VIDEO_CAPTURE


@dataclass(frozen=True)
class MediaInfo:
    driver: str
    model: str
    serial: str
    bus_info: str
    media_version: str
    hardware_revision: int
    driver_version: str
    device_numbers: frozenset[tuple[int, int]]
    has_sensor: bool


def version_text(version: int) -> str:
    return f"{version >> 16}.{version >> 8 & 0xFF}.{version & 0xFF}"


def kernel_release(version: str) -> tuple[int, ...]:
    """The major and the minor number of a `version_text`. The V4L2 core gives every driver the kernel's version."""
    return tuple(int(number) for number in version.split(".")[:2] if number)


def capability_names(flags: int, version: str) -> list[str]:
    """The bit of V4L2_CAP_ASYNCIO, which keeps its name here, has become V4L2_CAP_EDID."""
    is_edid = flags & Capability.ASYNCIO and kernel_release(version) >= _FIRST_WITH_EDID
    return flag_names(Capability, flags) + (["edid"] if is_edid else [])


def query_capabilities(handle: Handle) -> Capabilities | None:
    """None means that the node is no V4L2 device."""
    answer = structs.v4l2_capability()
    if not handle.ask(ioctls.VIDIOC_QUERYCAP, answer):
        return None
    per_node = answer.capabilities & Capability.DEVICE_CAPS
    return Capabilities(
        driver=from_device(answer.driver),
        card=from_device(answer.card),
        bus_info=from_device(answer.bus_info),
        version=version_text(answer.version),
        device_flags=answer.capabilities,
        node_flags=answer.device_caps if per_node else answer.capabilities,
    )


def query_media(handle: Handle) -> MediaInfo:
    answer = structs.media_device_info()
    handle.call(ioctls.MEDIA_IOC_DEVICE_INFO, answer)
    return MediaInfo(
        driver=from_device(answer.driver),
        model=from_device(answer.model),
        serial=from_device(answer.serial),
        bus_info=from_device(answer.bus_info),
        media_version=version_text(answer.media_version),
        hardware_revision=answer.hw_revision,
        driver_version=version_text(answer.driver_version),
        device_numbers=_device_numbers(handle),
        has_sensor=_has_sensor(handle),
    )


def _device_numbers(handle: Handle) -> frozenset[tuple[int, int]]:
    """The major and minor numbers of the nodes in the topology; none if the driver has no topology."""
    # One call with ample room: counting first would race with nodes that are still being registered.
    interfaces = (structs.media_v2_interface * _MOST_INTERFACES)()
    topology = structs.media_v2_topology(num_interfaces=len(interfaces), ptr_interfaces=addressof(interfaces))
    if handle.attempt(ioctls.MEDIA_IOC_G_TOPOLOGY, topology, errno.ENOTTY, errno.EINVAL, errno.ENOSPC):
        return frozenset()
    found = interfaces[: topology.num_interfaces]
    return frozenset((interface.devnode.major, interface.devnode.minor) for interface in found)


def _has_sensor(handle: Handle) -> bool:
    entities = (structs.media_v2_entity * _MOST_ENTITIES)()
    topology = structs.media_v2_topology(num_entities=len(entities), ptr_entities=addressof(entities))
    if handle.attempt(ioctls.MEDIA_IOC_G_TOPOLOGY, topology, errno.ENOTTY, errno.EINVAL, errno.ENOSPC):
        return False
    return any(entity.function == MEDIA_ENT_F_CAM_SENSOR for entity in entities[: topology.num_entities])
