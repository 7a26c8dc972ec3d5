"""Sending memory through a socket by reference, so that the receiver's read is the only copy."""

import ctypes
import fcntl
import os
import signal
import socket
from contextlib import suppress

_PIPE_SIZE = 1 << 20  # The most that an ordinary user gets.
_IoVector = ctypes.c_size_t * 2
_libc = ctypes.CDLL(None, use_errno=True)
_libc.vmsplice.argtypes = (ctypes.c_int, ctypes.c_void_p, ctypes.c_size_t, ctypes.c_uint)
_libc.vmsplice.restype = ctypes.c_ssize_t
_PyBuffer = ctypes.c_size_t * 16  # Room for a Py_buffer, whose first member is the address.
_get_buffer = ctypes.PYFUNCTYPE(ctypes.c_int, ctypes.py_object, ctypes.c_void_p, ctypes.c_int)(
    ("PyObject_GetBuffer", ctypes.pythonapi)
)
_release_buffer = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)(("PyBuffer_Release", ctypes.pythonapi))


def buffer_address(view: memoryview) -> int:
    """It holds while the view does. `from_buffer` of ctypes refuses read-only memory."""
    exported = _PyBuffer()
    _get_buffer(view, exported, 0)
    address: int = exported[0]
    _release_buffer(exported)
    return address


class PageSender:
    """The pipe stays in this process: whoever writes to a pipe can block its reader on the pipe's lock."""

    def __init__(self, connected: socket.socket) -> None:
        self._socket = connected
        self._can_splice = signal.getsignal(signal.SIGPIPE) == signal.SIG_IGN  # splice has no MSG_NOSIGNAL.
        self._read_end, self._write_end = os.pipe()
        with suppress(OSError):
            fcntl.fcntl(self._write_end, fcntl.F_SETPIPE_SZ, _PIPE_SIZE)
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 * _PIPE_SIZE)  # net.core.wmem_max caps it.

    def send(self, header: bytes, data: memoryview) -> None:
        """`data` must stay unchanged until the receiver has read it. The header is copied."""
        address, sent, size = buffer_address(data), 0, len(data)
        if self._can_splice:  # With the first pages, so that the receiver does not wake for the header alone.
            waiting = os.write(self._write_end, header)
            while sent < size:
                taken = _libc.vmsplice(self._write_end, _IoVector(address + sent, size - sent), 1, os.SPLICE_F_NONBLOCK)
                sent, waiting = sent + max(taken, 0), waiting + max(taken, 0)
                while waiting:
                    waiting -= os.splice(self._read_end, self._socket.fileno(), waiting)
                if taken <= 0:  # A sandbox forbids the call, or the memory is a device's.
                    break
        else:
            self._socket.sendall(header, socket.MSG_NOSIGNAL)
        if sent < size:
            self._socket.sendall(data[sent:], socket.MSG_NOSIGNAL)

    def close(self) -> None:
        os.close(self._read_end)
        os.close(self._write_end)
