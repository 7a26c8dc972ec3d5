import threading

import pytest

from tests.rig.hardware import webcam
from v4l2d.kernel.buffers import DriverQueue
from v4l2d.kernel.constants import BufferType, Memory
from v4l2d.kernel.handle import Handle
from v4l2d.simulator.source import build_nodes
from v4l2d.simulator.uvc import node as uvc
from v4l2d.simulator.uvc import profile


@pytest.mark.parametrize(
    "device", [webcam(1, "A1"), uvc.webcam(profile.load("dark-start"), "usb-1")], ids=["demo", "uvc"]
)
def test_it_fills_no_buffer_after_an_unplug(device):
    node, painted = build_nodes(device)[0], []
    node.paint = painted.append
    with Handle(node.open(), "camera") as handle:
        queue = DriverQueue(handle, BufferType.VIDEO_CAPTURE, Memory.MMAP)
        queue.allocate(2)
        queue.enqueue(queue.slot(0))
        with node.lock:
            others = set(threading.enumerate())
            queue.start()
            [sensor] = (thread for thread in set(threading.enumerate()) - others if thread.name == "sensor")
            node.is_plugged = False
        sensor.join(5)
        assert not sensor.is_alive() and not painted
