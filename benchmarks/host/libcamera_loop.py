"""The least that a Python program on libcamera does: it queues each request again. It runs in the tests' root.

With the argument `copy`, it first copies the frame into the next of four buffers.
"""

import mmap
import os
import select
import sys

import libcamera

manager = libcamera.CameraManager.singleton()
libcamera.log_set_level("DmaBufAllocator", "FATAL")
camera = manager.cameras[0]
camera.acquire()
configuration = camera.generate_configuration([libcamera.StreamRole.VideoRecording])
stream = configuration.at(0)
stream.pixel_format = libcamera.formats.NV12
configuration.validate()
camera.configure(configuration)
luma, requests, frames = stream.stride * stream.size.height, [], []
copies = [memoryview(bytearray(luma * 3 // 2)) for _ in range(4)] if sys.argv[1:] == ["copy"] else []
for index in range(stream.buffer_count):
    os.ftruncate(memory := os.memfd_create("frame"), luma * 3 // 2)
    planes = [libcamera.FrameBuffer.Plane(memory, *place) for place in ((0, luma), (luma, luma // 2))]
    frames.append(mmap.mmap(memory, 0))
    requests.append(camera.create_request(index))
    requests[-1].add_buffer(stream.stream, libcamera.FrameBuffer(planes))
camera.start()
for request in requests:
    camera.queue_request(request)
with open("/proc/self/comm", "w") as name:  # noqa: PTH123
    name.write("v4l2d-libcamera")  # So that it is found as the helper is.
print("<", flush=True)
while select.select([manager.event_fd], [], []):
    for request in manager.get_ready_requests():
        if copies:
            copies[request.cookie % 4][:] = frames[request.cookie]
        request.reuse()
        camera.queue_request(request)
