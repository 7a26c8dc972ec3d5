"""What can happen to a simulated node. Each runs inside the daemon's process."""

import errno
import itertools
import os
import threading
import time
from dataclasses import replace

from v4l2d.kernel import control_faults
from v4l2d.kernel.constants import RangeType
from v4l2d.kernel.controls import list_controls, write_values
from v4l2d.kernel.crop import Rect
from v4l2d.kernel.handle import Handle
from v4l2d.kernel.structs import v4l2_fract
from v4l2d.simulator import controls
from v4l2d.simulator.spec import refuse


def _before(node, call, hook):
    """If the hook returns true, it has answered the call."""
    answer = node.answer
    node.answer = lambda file, name, argument: (name == call and hook(argument)) or answer(file, name, argument)


def fail(node, call, code, times=None):
    left = iter(range(times or 1 << 60))

    def hook(*_):
        if next(left, None) is not None:
            raise refuse(code)

    if call == "open":
        opener = node.open
        node.open = lambda: hook() or opener()
    else:
        _before(node, call, hook)


def hang(node, call):
    _before(node, call, lambda _: threading.Event().wait())


def mend_calls(node):
    for name in ("answer", "open"):
        vars(node).pop(name, None)


def mend(node):
    mend_calls(node)
    vars(node).pop("paint", None)


def camera_log(node):
    """Of a profile's camera: lines such as `start MJPG 320x240 30.00 fps`, `set gain [3]` and `fail gain GET_CUR`."""
    return node.log


def lack_bandwidth_for_raw(node):
    def hook(_):
        if node.formats.image.fourcc != "MJPG":
            raise refuse(errno.ENOSPC)

    _before(node, "streamon", hook)


def refuse_user_pointers(node):
    def hook(buffer):
        if buffer.memory == 2:
            raise refuse(errno.EINVAL)

    _before(node, "qbuf", hook)


def forget_controls_at_start(node):
    _before(node, "streamon", lambda _: node.controls.reset())


def omit_device_caps(node):
    def hook(answer):
        node.on_querycap(None, answer)
        answer.capabilities, answer.device_caps, answer.bus_info = node.spec.flags | 0x40000000, 0xDEAD, b""
        return True

    _before(node, "querycap", hook)


def take_only_multi_planar_crop_type(node):
    def hook(argument):
        if argument.type != 9:
            raise refuse(errno.EINVAL)

    for call in ("cropcap", "g_selection", "s_selection"):
        _before(node, call, hook)


def have_only_old_crop_calls(node):
    def get(crop):
        crop.c.left, crop.c.top, crop.c.width, crop.c.height = node.inputs.crop
        return True

    def put(crop):
        if not crop.type:
            raise refuse(errno.EINVAL)
        node.inputs.crop = Rect.of(crop.c)
        return True

    fail(node, "g_selection", errno.ENOTTY)
    fail(node, "s_selection", errno.ENOTTY)
    _before(node, "g_crop", get)
    _before(node, "s_crop", put)


def have_a_range_of_rates(node):
    def hook(entry):
        entry.type = RangeType.CONTINUOUS
        entry.stepwise.min, entry.stepwise.max = v4l2_fract(1, 30), v4l2_fract(1, 5)
        return True

    _before(node, "enum_frameintervals", hook)


def number_frames(node, spoil=()):
    """Like the lab's webcam. `spoil` has the lengths, as fractions, that the frames take in turn."""

    def paint(sequence):
        node.painted = getattr(node, "painted", 0) + 1
        image = node.formats.image
        frame = node.painted.to_bytes(8, "little").ljust(image.planes[0].size, bytes([node.painted % 256]))
        if image.fourcc == "MJPG":
            [frame] = type(node).paint(node, sequence)
        return [frame[: int(len(frame) * spoil[sequence % len(spoil)])] if spoil else frame]

    node.paint = paint


def freeze_after(node, frames):
    paint = node.paint
    node.paint = lambda sequence: paint(sequence) if sequence < frames else []


def jitter(node):
    fill = node.queue.fill
    node.queue.fill = lambda planes, sequence, at: fill(planes, sequence, at - sequence * 7 % 11 / 1000)


def be_dark_for(node, frames):
    def paint(sequence):
        [frame] = type(node).paint(node, sequence)
        return [frame if sequence >= frames else b"\x10\x80" * (len(frame) // 2)]

    node.paint = paint


def set_control(node, name, value):
    node.controls.store(getattr(controls, name), value, None)


def change_control_entry(node, name, changes):
    old = getattr(controls, name)
    node.controls.entries = [old._replace(**changes) if entry is old else entry for entry in node.controls.entries]


def leave_format(node, fourcc, width, height):
    node.formats.image = node.formats._nearest(fourcc, width, height)


def leave_crop(node, rectangle):
    node.inputs.crop = Rect(*rectangle)


def become(node, flags):
    node.spec = replace(node.spec, flags=flags)


def open_as_another_program(node):
    node.foreign = os.open(node.path, os.O_RDONLY), node.open()


def close_as_another_program(node):
    node.foreign[1].close()
    os.close(node.foreign[0])


def is_streaming(node):
    return node.queue._stopped is not None


def count_handles(node):
    return len(node.files)


def hold(node, call):
    """The call hangs until `let_go`."""
    node.gate, node.is_held = threading.Event(), False

    def hook(_):
        node.is_held = True
        node.gate.wait()

    _before(node, call, hook)


def is_held(node):
    return node.is_held


def let_go(node):
    node.gate.set()


_WAKING_CALLS = ("g_ext_ctrls", "s_ext_ctrls", "query_ext_ctrl", "querymenu", "g_input", "s_input")
_WAKING_CALLS += ("s_fmt", "try_fmt", "s_parm", "streamon")


def autosuspend(node, delay):
    """Power as in newer kernels: only some ioctls wake the camera, and it sleeps again after `delay` seconds."""
    power, answer, node.wakes, node.timer = node.sysfs / "power", node.answer, [], None
    power.mkdir(parents=True)

    def put(name, value):
        (power / "new").with_suffix(f".{value}").write_text(value)
        (power / "new").with_suffix(f".{value}").replace(power / name)

    def powered(file, call, argument):
        with node.lock:
            if call in _WAKING_CALLS:
                node.wakes.append(call)
                if node.timer:
                    node.timer.cancel()
                put("runtime_status", "active")
                node.timer = threading.Timer(delay, put, ("runtime_status", "suspended"))
                node.timer.start()
        answer(file, call, argument)

    put("control", "auto")
    put("autosuspend_delay_ms", str(round(delay * 1000)))
    put("runtime_status", "suspended")
    node.answer = powered


def waking_calls(node):
    return node.wakes


def is_asleep(node):
    return (node.sysfs / "power/runtime_status").read_text() == "suspended"


def write_as_another_program(node, values):
    """Of a profile's camera."""
    descriptor = os.open(node.path, os.O_RDONLY)
    with Handle(node.open(), "camera") as handle:
        listed = list_controls(handle)
        write_values(handle, {listed[name]: value for name, value in values.items()})
    os.close(descriptor)


def log_to(node, path):
    """Copy the camera's log to a file, which outlasts the daemon."""

    class Log(list):
        def append(self, line):
            super().append(line)
            with path.open("a") as file:
                file.write(f"{line}\n")

    node.log = Log()


def fail_query_of(node, name, code):
    answer = node.answer

    def failing(file, call, argument):
        answer(file, call, argument)
        if call == "query_ext_ctrl" and argument.id == getattr(controls, name).id:
            raise refuse(code)

    node.answer = failing


def retry_timeouts_after(_, seconds):
    control_faults._FIRST_PAUSE = seconds


def relabel_controls(node, labels):
    """`labels` has a new label for each old one."""
    answer = node.answer

    def relabelled(file, call, argument):
        answer(file, call, argument)
        if call == "query_ext_ctrl":
            argument.name = labels.get(argument.name, argument.name)

    node.answer = relabelled


def log_starts(node):
    node.starts = []
    _before(node, "streamon", lambda _: node.starts.append((node.formats.image.width, node.formats.interval[1])))


def starts(node):
    """The width and the rate of each STREAMON since `log_starts`."""
    return node.starts


def refuse_wide_modes(node, call, code, width):
    def hook(argument):
        if (argument.fmt.pix.width if call == "s_fmt" else node.formats.image.width) > width:
            raise refuse(code)

    _before(node, call, hook)


def renumber_frames(node, first, step):
    fill = node.queue.fill
    node.queue.fill = lambda planes, sequence, at: fill(planes, first + sequence * step, at)


def fail_user_pointers(node, call, code, after):
    count = itertools.count()

    def hook(argument):
        if argument.memory == 2 and getattr(argument, "count", 1) and next(count) >= after:
            raise refuse(code)

    _before(node, call, hook)


def need_buffers(node, fewest):
    """As vb2 with min_queued_buffers: REQBUFS gives at least that many, and no frame comes until all are queued."""
    paint, node.has_enough = node.paint, False

    def raise_count(request):
        request.count, node.has_enough = request.count and max(request.count, fewest), False

    def paint_if_enough(*arguments):
        node.has_enough |= len(node.queue._empty) >= fewest
        return paint(*arguments) if node.has_enough else []

    _before(node, "reqbufs", raise_count)
    node.paint = paint_if_enough


def answer_slowly(node, seconds):
    answer = node.answer
    node.answer = lambda *arguments: time.sleep(seconds) or answer(*arguments)
