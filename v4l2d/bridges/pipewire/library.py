"""libpipewire through ctypes: the functions and structs that a node needs. Both are the same in 0.3.65 and 1.x."""

import ctypes
import struct
from collections.abc import Mapping, Sequence
from ctypes import CFUNCTYPE, POINTER, Structure, c_bool, c_char_p, c_int, c_int64, c_uint32, c_void_p
from functools import cache
from typing import Any

from v4l2d import errors

META_HEADER = struct.Struct("=IIqqQ")  # spa_meta_header: flags, offset, pts, dts_offset, seq
CHUNK = struct.Struct("=IIii")  # spa_chunk: offset, size, stride, flags

StateChanged = CFUNCTYPE(None, c_void_p, c_int, c_int, c_char_p)
ParamChanged = CFUNCTYPE(None, c_void_p, c_uint32, c_void_p)
BufferChanged = CFUNCTYPE(None, c_void_p, c_void_p)


class spa_meta(Structure):
    _fields_ = [("type", c_uint32), ("size", c_uint32), ("data", c_void_p)]


class spa_meta_busy(Structure):
    _fields_ = [("flags", c_uint32), ("count", c_uint32)]


class spa_data(Structure):
    _fields_ = [
        ("type", c_uint32),
        ("flags", c_uint32),
        ("fd", c_int64),
        ("mapoffset", c_uint32),
        ("maxsize", c_uint32),
        ("data", c_void_p),
        ("chunk", c_void_p),
    ]


class spa_buffer(Structure):
    _fields_ = [
        ("n_metas", c_uint32),
        ("n_datas", c_uint32),
        ("metas", POINTER(spa_meta)),
        ("datas", POINTER(spa_data)),
    ]


class spa_callbacks(Structure):
    _fields_ = [("funcs", c_void_p), ("data", c_void_p)]


class spa_hook(Structure):
    _fields_ = [("link", c_void_p * 2), ("cb", spa_callbacks), ("removed", c_void_p), ("priv", c_void_p)]


class spa_interface(Structure):
    _fields_ = [("type", c_char_p), ("version", c_uint32), ("cb", spa_callbacks)]


# The structs from here on are only the beginnings of those in C.
class spa_loop_control_methods(Structure):
    _fields_ = [
        ("version", c_uint32),
        ("get_fd", CFUNCTYPE(c_int, c_void_p)),
        ("add_hook", c_void_p),
        ("enter", CFUNCTYPE(None, c_void_p)),
        ("leave", CFUNCTYPE(None, c_void_p)),
        ("iterate", CFUNCTYPE(c_int, c_void_p, c_int)),
    ]


class pw_loop(Structure):
    _fields_ = [("system", c_void_p), ("loop", c_void_p), ("control", POINTER(spa_interface))]


class pw_buffer(Structure):
    _fields_ = [("buffer", POINTER(spa_buffer))]


class pw_stream_events(Structure):
    """Version 0."""

    _fields_ = [
        ("version", c_uint32),
        ("destroy", c_void_p),
        ("state_changed", StateChanged),
        ("control_info", c_void_p),
        ("io_changed", c_void_p),
        ("param_changed", ParamChanged),
        ("add_buffer", BufferChanged),
        ("remove_buffer", BufferChanged),
        ("process", c_void_p),
        ("drained", c_void_p),
    ]


_FUNCTIONS: dict[str, tuple[Any, ...]] = {  # The result, then the arguments.
    "pw_init": (None, c_void_p, c_void_p),
    "pw_loop_new": (c_void_p, c_void_p),
    "pw_loop_destroy": (None, c_void_p),
    "pw_properties_new_string": (c_void_p, c_char_p),
    "pw_properties_set": (c_int, c_void_p, c_char_p, c_char_p),
    "pw_context_new": (c_void_p, c_void_p, c_void_p, ctypes.c_size_t),
    "pw_context_connect": (c_void_p, c_void_p, c_void_p, ctypes.c_size_t),
    "pw_context_destroy": (None, c_void_p),
    "pw_stream_new": (c_void_p, c_void_p, c_char_p, c_void_p),
    "pw_stream_destroy": (None, c_void_p),
    "pw_stream_add_listener": (None, c_void_p, POINTER(spa_hook), POINTER(pw_stream_events), c_void_p),
    "pw_stream_connect": (c_int, c_void_p, c_int, c_uint32, c_int, POINTER(c_char_p), c_uint32),
    "pw_stream_get_state": (c_int, c_void_p, c_void_p),
    "pw_stream_update_params": (c_int, c_void_p, POINTER(c_char_p), c_uint32),
    "pw_stream_dequeue_buffer": (c_void_p, c_void_p),
    "pw_stream_queue_buffer": (c_int, c_void_p, c_void_p),
    "pw_stream_trigger_process": (c_int, c_void_p),
    "pw_stream_flush": (c_int, c_void_p, c_bool),
}


@cache
def load() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL("libpipewire-0.3.so.0", use_errno=True)
        for name, (result, *arguments) in _FUNCTIONS.items():
            function = getattr(library, name)
            function.restype, function.argtypes = result, arguments
    except (OSError, AttributeError) as error:
        raise errors.NotSupported(
            f"Cannot use libpipewire ({error}). Install PipeWire 0.3.65 or later, as with `sudo apt install pipewire`."
        ) from None
    library.pw_init(None, None)
    return library


def properties(values: Mapping[str, str]) -> int:
    """A `pw_properties`, for a function that takes it over. Set one by one, no value is read as syntax."""
    library = load()
    made: int = library.pw_properties_new_string(b"")
    for key, value in values.items():
        library.pw_properties_set(made, key.encode(), value.encode())
    return made


def pod_array(pods: Sequence[bytes]) -> tuple["ctypes.Array[c_char_p]", int]:
    return (c_char_p * len(pods))(*pods), len(pods)


def memory_at(address: int, size: int) -> memoryview:
    return memoryview((ctypes.c_char * size).from_address(address)).cast("B")
