"""Which of the kernel's devices make up each camera of libcamera, and its id and name. No I/O.

A Raspberry Pi has a receiver and an ISP for each camera, with a media node each, and an ISP to spare.
An Intel IPU is one media device for all its sensors.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from v4l2d.daemon.sources.libcamera.listing import ListedCamera, Listing
from v4l2d.daemon.sources.v4l2.probe import NodeInfo
from v4l2d.kernel.constants import Capability

from .device import DeviceFacts
from .hardware import Hardware
from .identity import Fingerprint, assign_id, id_at

_WITHOUT_IO_MC = "ipu3-cio2"  # Older kernels do not flag it.
_FIRST_VERSIONS = {"intel-ipu6": "0.3.1", "intel-ipu7": "0.6.0", "rp1-cfe": "0.5.0"}
_NEEDS_CONTIGUOUS_MEMORY = "unicam"
_SOFTWARE_ISP = ("intel-ipu6", "intel-ipu7", "qcom-camss", "j721e-csi2rx", "imx7-csi")


@dataclass
class Pipeline:
    """One camera, and the nodes that are listed under it."""

    camera: ListedCamera
    receiver: Hardware | None  # The device that its sensor is attached to.
    id: str = ""
    receiver_id: str = ""
    former_ids: list[str] = field(default_factory=list)  # Those that its other devices have without libcamera.
    nodes: list[NodeInfo] = field(default_factory=list)

    @property
    def named_nodes(self) -> dict[str, NodeInfo]:
        counts = Counter(capture=1)  # The camera itself is capture0, as a webcam's main node is.
        named = {}
        for node in self.nodes:
            named[f"{node.kind}{counts[node.kind]}"] = node
            counts[node.kind] += 1
        return named

    @property
    def facts(self) -> DeviceFacts:
        if self.receiver:
            return self.receiver if self.receiver.usb else replace(self.receiver, product=product_name(self.camera))
        fingerprint = Fingerprint("libcamera", "", self.camera.id, self.camera.id)
        return DeviceFacts(fingerprint=fingerprint, product=product_name(self.camera), model=self.camera.model)


def has_sensor(hardware: Hardware) -> bool:
    return any(node.media and node.media.has_sensor for node in hardware.nodes.values())


def needs_libcamera(hardware: Hardware) -> bool:
    """Whether it has a sensor that gives no picture until the media graph has been set up."""
    is_graph = any(node.capabilities.has(Capability.IO_MC) for node in hardware.nodes.values())
    return not hardware.usb and has_sensor(hardware) and (is_graph or hardware.driver == _WITHOUT_IO_MC)


def product_name(camera: ListedCamera) -> str:
    """A sensor's model is only a part number."""
    if " " in camera.model:
        return camera.model
    return f"{camera.location.title()} Camera {camera.model}".strip()


def assemble(
    cameras: Iterable[ListedCamera],
    devices: Sequence[Hardware],
    twins: Mapping[str, Mapping[str, str]],
    seen: Mapping[str, Sequence[str]],
) -> tuple[list[Pipeline], dict[str, list[str]]]:
    """Returns the cameras whose receiver is among `devices`, and what to remember in place of `seen`.

    The camera that was first seen on a receiver has that device's id, and gets the nodes that its cameras share.
    """
    by_id = _ids_without_libcamera(devices, twins)
    pipelines, by_receiver = [], dict[str, list[Pipeline]]()
    for camera in sorted(cameras, key=lambda camera: (camera.location != "front", camera.id)):
        used = [key for key, hardware in by_id.items() if camera.numbers & _numbers(hardware)]
        if receiver_id := next((key for key in used if has_sensor(by_id[key])), ""):
            by_receiver.setdefault(receiver_id, []).append(Pipeline(camera, by_id[receiver_id], "", receiver_id))
        elif not camera.numbers:
            pipelines.append(alone := Pipeline(camera, None))
            alone.id = alone.facts.fingerprint.plain_id
    order = {key: list(ids) for key, ids in seen.items()}
    for receiver_id, siblings in by_receiver.items():
        order[receiver_id] = _in_order_seen(order.get(receiver_id, []), [each.camera.id for each in siblings])
        siblings.sort(key=lambda each: order[receiver_id].index(each.camera.id))
        for each in siblings:
            each.id = receiver_id if each.camera.id == order[receiver_id][0] else id_at(receiver_id, each.camera.id)
        for node in by_id[receiver_id].nodes.values():
            _owner(node, siblings).nodes.append(node)
    firsts = [siblings[0] for siblings in by_receiver.values()]
    _add_processors(firsts, {key: each for key, each in by_id.items() if not has_sensor(each)})
    return [*(each for siblings in by_receiver.values() for each in siblings), *pipelines], order


def _ids_without_libcamera(devices: Sequence[Hardware], twins: Mapping[str, Mapping[str, str]]) -> dict[str, Hardware]:
    by_id: dict[str, Hardware] = {}
    for hardware in sorted(devices, key=lambda hardware: hardware.fingerprint.port):
        present = {key: each.fingerprint for key, each in by_id.items()}
        by_id[assign_id(hardware.fingerprint, present, twins.get(hardware.fingerprint.plain_id, {}))[0]] = hardware
    return by_id


def _in_order_seen(seen: list[str], present: list[str]) -> list[str]:
    """A receiver's only camera takes the place of the only one before it: someone has changed the module."""
    return present if len(present) == 1 and len(seen) <= 1 else list(dict.fromkeys((*seen, *present)))


def _owner(node: NodeInfo, siblings: list[Pipeline]) -> Pipeline:
    """A sensor's subdevice is named after its model, as in `ov2740 4-0036`."""
    named = [each for each in siblings if node.kind == "subdev" and each.camera.model in node.record.name.split()]
    return named[0] if len(named) == 1 else siblings[0]


def _add_processors(pipelines: list[Pipeline], processors: dict[str, Hardware]) -> None:
    """Each ISP goes to the first camera that uses it, and a spare one to the first that uses one of its kind."""
    users = {
        key: next((each for each in pipelines if each.camera.numbers & _numbers(hardware)), None)
        for key, hardware in processors.items()
    }
    by_driver = {processors[key].driver: user for key, user in reversed(users.items()) if user}
    for key in sorted(processors, key=lambda key: users[key] is None):
        if user := users[key] or by_driver.get(processors[key].driver):
            user.nodes += processors[key].nodes.values()
            user.former_ids.append(key)


def _numbers(hardware: Hardware) -> set[tuple[int, int]]:
    return {node.record.number for node in hardware.nodes.values()}


def explain_absence(hardware: Hardware, listing: Listing, is_own_daemon: bool) -> str:
    """Why libcamera gives no camera for a device that has a sensor, and what to do. Empty if there is no telling."""
    if listing.error:
        return str(listing.error)
    needed = _FIRST_VERSIONS.get(hardware.driver, "")
    is_raspberry_pis = "rpt" in listing.version  # Their builds had the Pi 5 before libcamera itself.
    if (0, 0, 0) < _release(listing.version) < _release(needed) and not is_raspberry_pis:
        return f"libcamera {listing.version} is too old for it. Install python3-libcamera {needed} or later."
    needs_cma = hardware.driver == _NEEDS_CONTIGUOUS_MEMORY
    heaps = {path: opens for path, opens in listing.heaps.items() if not needs_cma or _is_contiguous(path)}
    if any(heaps.values()) or not (needs_cma or hardware.driver in _SOFTWARE_ISP):
        return ""
    if not heaps:
        option = "CONFIG_DMABUF_HEAPS_CMA" if needs_cma else "CONFIG_DMABUF_HEAPS_SYSTEM or CONFIG_UDMABUF"
        return f"libcamera needs a dma-buf heap, and the kernel has none. Boot a kernel with {option}."
    path = next(iter(heaps))
    fix = f"sudo setfacl -m u:$USER:rw {path}" if is_own_daemon else "sudo udevadm trigger --subsystem-match=dma_heap"
    return f"libcamera may not open the dma-buf heap {path}. Run `{fix}`."


def _is_contiguous(heap: str) -> bool:
    return heap.endswith(("cma", "reserved"))


def _release(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d{1,9}", version)[:3]))
