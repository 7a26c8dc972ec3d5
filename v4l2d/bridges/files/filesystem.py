"""The directory of camera files and output files, and the thread that answers the kernel's requests for it."""

import ctypes
import errno
import itertools
import logging
import mmap
import os
import select
import stat
import struct
import threading
import time
import zlib
from collections import Counter, deque
from collections.abc import Callable

from v4l2d.client.delegation import check_access
from v4l2d.kernel import ioctls, structs

from . import fuse
from .callers import CallerQueues, misreads_jpeg
from .formats import FormatIoctls
from .fuse import FuseRequest, Opcode, errno_of, refusal
from .memory import FILE_SIZE, BufferMemory, Mounter
from .offers import FileCamera
from .opener import Opener
from .output.files import OutputFiles
from .output.formats import OutputCamera

log = logging.getLogger(__name__)

MOST_OPEN_FILES = 64  # For each user.
_FILE_MODE, _DIRECTORY_MODE = stat.S_IFREG | 0o666, stat.S_IFDIR | 0o755
_OUTPUT_MODE = stat.S_IFREG | 0o600  # Only for show: the kernel leaves the check to `OutputFiles.open`.
_NUMBER_BITS = 8  # The low bits of a camera file's FUSE node id are the N of /dev/videoN.
_FOREVER = 1 << 30
_LARGEST_READ_IN_PAGES = 256
_BUDGETS = (40, 400)  # Requests in a tick, for a user with no open file and for one with any.
_BYTES_IN_A_TICK = 24 << 20  # Writes of that many bytes spend a whole budget.
_INTERRUPT_DELAY = 0.25  # Seconds. A signal makes open() and read() fail, and most of them end sooner.
_BROKEN_POLL_DELAY, _PROMPT_BROKEN_POLLS = 0.1, 16  # Firefox polls a broken camera again at once, for ever.
_TICK = 0.02  # Seconds.
# A whole request for DQBUF: its opcode, unique id, node, uid, command and buffer type.
_DQBUF_CALL = struct.Struct(f"=4xIQQI12x12xI16x4xI{ctypes.sizeof(structs.v4l2_buffer) - 8}x")
_DQBUF = int(Opcode.IOCTL), ioctls.VIDIOC_DQBUF, 1
_FIXED_REPLIES = {Opcode.STATFS: fuse.STATFS_OUT, Opcode.OPENDIR: fuse.OPEN_OUT.pack(0, 0, 0), Opcode.RELEASEDIR: b""}


class Throttle:
    """Shares the FUSE thread fairly. A request beyond its user's budget blocks its caller until a later tick."""

    def __init__(self) -> None:
        self.waiting: dict[int, deque[FuseRequest]] = {}
        self.tick_ends_at = 0.0
        self._spent: dict[int, int] = {}

    def spend(self, uid: int, budget: int, size: int = 0) -> bool:
        """False if the request must go into `waiting`. A tick ends only once some request does."""
        spent = self._spent[uid] = self._spent.get(uid, 0) + 1 + budget * size // _BYTES_IN_A_TICK
        return spent <= budget

    def next_tick(self, now: float, budget_of: Callable[[int], int]) -> list[FuseRequest]:
        """The waiting requests whose turn it is."""
        self.tick_ends_at, self._spent, due = now + _TICK, {}, []
        for uid, queue in list(self.waiting.items()):
            while queue and self.spend(uid, budget_of(uid), queue[0].size):
                due.append(queue.popleft())
            if not queue:
                del self.waiting[uid]
        return due


class CameraFileSystem:
    """Every lookup gives a new node, because the page cache belongs to the node and no two openers may share one."""

    def __init__(self, device: int, mounter: Mounter, on_last_close: Callable[[], object]) -> None:
        """`on_last_close` is called on the answering thread, when an absent camera loses its last opener."""
        self.cameras: dict[str, FileCamera] = {}  # By file name. It is replaced whole, never changed.
        self.virtual_cameras: dict[str, OutputCamera] = {}  # The same, by the names of their output files.
        self._device, self._mounter = device, mounter
        self._on_last_close = on_last_close
        self._callers = CallerQueues()
        self.outputs = OutputFiles(self._callers, on_last_close)
        self._output_nodes: dict[int, OutputCamera] = {}  # Until the kernel forgets them.
        self._throttle = Throttle()
        self._lookups = itertools.count(1)
        self._openers: dict[int, Opener] = {}
        self._spent_nodes: set[int] = set()  # Opened once. A second open would see the first one's frames.
        self._open_files: Counter[int] = Counter()
        self._memories: dict[int, BufferMemory] = {}  # By node, until the kernel forgets it: a mapping keeps it.
        self._lock = threading.Lock()  # For the four above, which the threads of `CallerQueues` change too.
        self._timers: list[tuple[float, Callable[[], object]]] = []
        self._features = 0
        self._started_at = int(time.time())
        self._handlers: dict[int, Callable[[FuseRequest], object]] = {
            opcode: getattr(self, f"_{opcode.name.lower()}") for opcode in Opcode if opcode not in _FIXED_REPLIES
        }

    def withdraw(self, camera: FileCamera) -> None:
        """From now on its openers get ENODEV, as from an unplugged camera."""
        with self._lock:
            camera.is_withdrawn = True
            openers = [self._openers[node] for node in camera.openers]
        for opener in openers:
            opener.streaming.close()

    def serve(self) -> None:
        """Returns when the file system is unmounted, or its connection is aborted."""
        device, openers, throttle, waiter = self._device, self._openers, self._throttle, select.poll()
        waiter.register(device, select.POLLIN)
        room = memoryview(mmap.mmap(-1, fuse.LARGEST_REQUEST, mmap.MAP_PRIVATE))  # Only large writes touch all of it.
        rooms = [room]
        while True:
            if throttle.waiting or self._timers:
                left = throttle.tick_ends_at - time.monotonic()
                if left <= 0 or not waiter.poll(left * 1000):
                    self._tick(time.monotonic())
                    continue
            try:
                size = os.readv(device, rooms)
            except FileNotFoundError:  # Its caller was killed just now.
                continue
            except OSError as error:
                if error.errno == errno.ENODEV:
                    return
                raise
            if size == _DQBUF_CALL.size:
                # ffmpeg tries DQBUF every 10 ms and never polls. That is most requests, so it takes no detour.
                opcode, unique, node, uid, command, buffer_type = _DQBUF_CALL.unpack_from(room)
                is_in_vain = (
                    (opcode, command, buffer_type) == _DQBUF and node in openers and openers[node].streaming.is_empty
                )
                if is_in_vain and throttle.spend(uid, _BUDGETS[True]):
                    fuse.refuse(device, unique, errno.EAGAIN)
                    continue
            request = FuseRequest(device, room[:size])
            # A request with no thread comes from the kernel itself.
            if not request.thread or throttle.spend(request.uid, _BUDGETS[request.uid in self._open_files], size):
                self.answer(request)
            else:
                request.keep()
                throttle.waiting.setdefault(request.uid, deque()).append(request)

    def answer(self, request: FuseRequest) -> None:
        try:
            if request.node in self._output_nodes and request.opcode in self.outputs.handlers:
                self.outputs.handlers[request.opcode](request)
            elif handler := self._handlers.get(request.opcode):
                handler(request)
            elif request.opcode in _FIXED_REPLIES:
                request.reply(_FIXED_REPLIES[Opcode(request.opcode)])
            else:
                request.fail(errno.ENOSYS)
        except OSError as error:
            request.fail(errno_of(error))
        except (struct.error, ValueError):  # Only a kernel that speaks another protocol sends a short request.
            request.fail(errno.EINVAL)
        except Exception:
            log.exception("Request %d failed", request.opcode)
            if opener := self._openers.get(request.node):
                opener.streaming.abort()
            request.fail(errno.EIO)

    def _tick(self, now: float) -> None:
        for request in self._throttle.next_tick(now, self._budget):
            self.answer(request)
        if timers := self._timers:
            self._timers = [timer for timer in timers if timer[0] > now]
            for due, action in timers:
                if due <= now:
                    action()

    def _budget(self, uid: int) -> int:
        return _BUDGETS[uid in self._open_files]

    def _later(self, delay: float, action: Callable[[], object]) -> None:
        self._timers.append((time.monotonic() + delay, action))

    def _init(self, request: FuseRequest) -> None:
        _, _, _, flags, more = fuse.INIT_IN.unpack(request.body[: fuse.INIT_IN.size].ljust(fuse.INIT_IN.size, b"\0"))
        wanted = fuse.INIT_MAX_PAGES | fuse.INIT_EXT | fuse.INIT_DIRECT_IO_ALLOW_MMAP | fuse.INIT_PASSTHROUGH
        flags = self._features = (flags | more << 32) & wanted
        limits, stack_depth = (0, 0, fuse.LARGEST_WRITE, 1, _LARGEST_READ_IN_PAGES, 0), 1
        request.reply(fuse.INIT_OUT.pack(*fuse.VERSION, 0, flags & 0xFFFFFFFF, *limits, flags >> 32, stack_depth))

    def _lookup(self, request: FuseRequest) -> None:
        name, node = request.body.rstrip(b"\0").decode(errors="replace"), next(self._lookups) << _NUMBER_BITS
        if camera := self.cameras.get(name):
            node |= camera.number
        elif virtual_camera := self.virtual_cameras.get(name):
            self._output_nodes[node] = virtual_camera
        else:
            raise refusal(errno.ENOENT)
        if not request.reply(fuse.ENTRY_OUT.pack(node, 0, 0, _FOREVER, 0, 0) + self._attributes(node)):
            self._forget_node(node)

    def _forget(self, request: FuseRequest) -> None:
        self._forget_node(request.node)

    def _batch_forget(self, request: FuseRequest) -> None:
        for node, _ in struct.iter_unpack("=QQ", request.body[fuse.TWO_U32.size :]):
            self._forget_node(node)

    def _forget_node(self, node: int) -> None:
        with self._lock:
            self._spent_nodes.discard(node)
            self._memories.pop(node, None)
            self._output_nodes.pop(node, None)

    def _getattr(self, request: FuseRequest) -> None:
        request.reply(fuse.ATTR_OUT.pack(_FOREVER, 0, 0) + self._attributes(request.node))

    def _setattr(self, request: FuseRequest) -> None:
        """A device ignores O_TRUNC, and the kernel sets the time after a write to a mapped buffer."""
        if fuse.U32.unpack_from(request.body)[0] & fuse.SETATTR_MODE_OR_OWNER:
            raise refusal(errno.EPERM)
        self._getattr(request)

    def _attributes(self, node: int) -> bytes:
        if node == fuse.ROOT:
            return fuse.attributes(fuse.ROOT, _DIRECTORY_MODE, 0, self._started_at)
        if camera := self._output_nodes.get(node):
            return fuse.attributes(_output_inode(camera), _OUTPUT_MODE, 0, self._started_at, camera.facts.owner)
        return fuse.attributes(_inode(_number(node)), _FILE_MODE, FILE_SIZE, self._started_at)

    def _readdir(self, request: FuseRequest) -> None:
        _, offset, size, *_ = fuse.READ_IN.unpack_from(request.body)
        entries = [(fuse.ROOT, _DIRECTORY_MODE, "."), (fuse.ROOT, _DIRECTORY_MODE, "..")]
        entries += [(_inode(camera.number), _FILE_MODE, name) for name, camera in sorted(self.cameras.items())]
        entries += [(_output_inode(each), _OUTPUT_MODE, name) for name, each in sorted(self.virtual_cameras.items())]
        listing = b""
        for place, (inode, mode, name) in enumerate(entries[offset:], offset + 1):
            if len(listing) + len(entry := fuse.directory_entry(inode, place, mode, name)) > size:
                break
            listing += entry
        request.reply(listing)

    def _open(self, request: FuseRequest) -> None:
        if not (looked_up := self._output_nodes.get(request.node)):
            self._open_camera_file(request)
        elif camera := self.virtual_cameras.get(looked_up.device.id):
            self.outputs.open(request, camera)
        else:
            raise refusal(errno.ENODEV)

    def _open_camera_file(self, request: FuseRequest) -> None:
        camera = self.cameras.get(f"video{_number(request.node)}")
        if request.node in self._spent_nodes:
            # At ESTALE the kernel looks the name up again. With no flags it is its own open, for chattr's ioctls.
            raise refusal(errno.ESTALE if fuse.U32.unpack_from(request.body)[0] else errno.ENOTTY)
        if camera is None:  # An unplugged camera still opens, since Chromium ends a capture whose file does not.
            raise refusal(errno.ENODEV)

        def open_if_allowed() -> None:
            if request.unique:  # Its caller still waits.
                check_access(camera.device.id)
                camera.learn_colours()
                self._add_opener(request, camera)

        self._spent_nodes.add(request.node)
        self._callers.submit(request, camera.file_name, open_if_allowed, request.fail)

    def _add_opener(self, request: FuseRequest, camera: FileCamera) -> None:
        # A program that maps buffers opens the file for writing too. Before Linux 6.6 a file has read() or mmap().
        is_for_mmap = fuse.U32.unpack_from(request.body)[0] & os.O_ACCMODE != os.O_RDONLY
        is_direct = bool(self._features & fuse.INIT_DIRECT_IO_ALLOW_MMAP) or not is_for_mmap
        formats = FormatIoctls(camera, is_direct, not misreads_jpeg(request.thread))
        with self._lock:
            if self._open_files[request.uid] >= MOST_OPEN_FILES:
                raise refusal(errno.EMFILE)
            memory = self._memories[request.node] = BufferMemory(request.uid, self._memory_of)
            self._openers[request.node] = Opener(request, formats, memory, self._callers, self._mounter)
            self._open_files[request.uid] += 1
            camera.openers.add(request.node)
        if is_for_mmap and is_direct and self._features & fuse.INIT_PASSTHROUGH:
            self._mounter.register(memory)
        flags = fuse.OPEN_PASSTHROUGH if memory.backing_id else fuse.OPEN_NONSEEKABLE | fuse.OPEN_STREAM
        flags |= fuse.OPEN_NOFLUSH | fuse.OPEN_DIRECT_IO * is_direct
        if not request.reply(fuse.OPEN_OUT.pack(request.node, flags, memory.backing_id)):
            self._remove_opener(request.node)
            self._forget_node(request.node)

    def _memory_of(self, uid: int) -> int:
        return sum(memory.size for memory in list(self._memories.values()) if memory.uid == uid)

    def _release(self, request: FuseRequest) -> None:
        self._remove_opener(request.node)
        request.reply()

    def _remove_opener(self, node: int) -> None:
        opener = self._opener(node)
        with self._lock:
            del self._openers[node]
            self._open_files -= Counter([opener.uid])
            opener.camera.openers.remove(node)
        opener.streaming.close()
        self._mounter.unregister(opener.memory)
        opener.memory.close()
        if not (opener.camera.is_present or opener.camera.openers):
            self._on_last_close()

    def _opener(self, node: int) -> Opener:
        try:
            return self._openers[node]
        except KeyError:  # The directory, whose ioctls come here too.
            raise refusal(errno.ENOTTY) from None

    def _ioctl(self, request: FuseRequest) -> None:
        self._opener(request.node).ioctl(request)

    def _read(self, request: FuseRequest) -> None:
        self._opener(request.node).streaming.read(request)

    def _poll(self, request: FuseRequest) -> None:
        opener = self._opener(request.node)
        opener.broken_polls = opener.broken_polls + 1 if opener.streaming.is_broken else 0
        if opener.broken_polls == _PROMPT_BROKEN_POLLS:
            opener.broken_polls -= 2
            self._later(_BROKEN_POLL_DELAY, lambda: self.answer(request))
        else:
            opener.streaming.poll(request)

    def _write(self, request: FuseRequest) -> None:
        """A program may draw in its buffers. That stays in its own pages."""
        _, _, size, flags, *_ = fuse.READ_IN.unpack_from(request.body)
        if not flags & fuse.WRITE_CACHE:
            raise refusal(errno.EINVAL)
        request.reply(fuse.TWO_U32.pack(size, 0))

    def _interrupt(self, request: FuseRequest) -> None:
        """The caller of an earlier request has got a signal. That may be SIGKILL, SIGSTOP, or a freezer's."""
        [unique] = fuse.U64.unpack_from(request.body)
        for opener in list(self._openers.values()):
            opener.streaming.interrupt(unique, is_overdue=False)
        self._later(_INTERRUPT_DELAY, lambda: self._end_wait(unique))

    def _end_wait(self, unique: int) -> None:
        if any(request.unique == unique for queue in self._throttle.waiting.values() for request in queue):
            self._later(_INTERRUPT_DELAY, lambda: self._end_wait(unique))
        for opener in list(self._openers.values()):
            opener.streaming.interrupt(unique, is_overdue=True)
        self._callers.interrupt(unique)


def _number(node: int) -> int:
    return node & (1 << _NUMBER_BITS) - 1


def _inode(number: int) -> int:
    return fuse.ROOT + 1 + number


def _output_inode(camera: OutputCamera) -> int:
    """Above those of the camera files, and within 32 bits."""
    return zlib.crc32(camera.device.id.encode()) | 1 << 31
