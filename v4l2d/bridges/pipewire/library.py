"""libpipewire through ctypes: the calls and structs that a node needs, alike in 0.3.65 and 1.x, and a connection."""

import ctypes
import os
import struct
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from ctypes import CFUNCTYPE, POINTER, Structure, c_bool, c_char_p, c_int, c_int64, c_uint32, c_void_p
from functools import cache
from typing import Any

from v4l2d import errors

META_HEADER = struct.Struct("=IIqqQ")  # spa_meta_header: flags, offset, pts, dts_offset, seq
CHUNK = struct.Struct("=IIii")  # spa_chunk: offset, size, stride, flags

StateChanged = CFUNCTYPE(None, c_void_p, c_int, c_int, c_char_p)
ParamChanged = CFUNCTYPE(None, c_void_p, c_uint32, c_void_p)
BufferChanged = CFUNCTYPE(None, c_void_p, c_void_p)
GlobalAdded = CFUNCTYPE(None, c_void_p, c_uint32, c_uint32, c_char_p, c_uint32, c_void_p)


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


class spa_dict(Structure):
    _fields_ = [("flags", c_uint32), ("n_items", c_uint32), ("items", POINTER(c_char_p * 2))]


class pw_registry_events(Structure):
    _fields_ = [("version", c_uint32), ("global", GlobalAdded), ("global_remove", c_void_p)]


class pw_registry_methods(Structure):
    _fields_ = [
        ("version", c_uint32),
        ("add_listener", CFUNCTYPE(c_int, c_void_p, POINTER(spa_hook), POINTER(pw_registry_events), c_void_p)),
        ("bind", c_void_p),
        ("destroy", CFUNCTYPE(c_int, c_void_p, c_uint32)),
    ]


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


class pw_core_methods(Structure):
    _fields_ = [
        ("version", c_uint32),
        *((name, c_void_p) for name in ("add_listener", "hello", "sync", "pong", "error")),
        ("get_registry", CFUNCTYPE(c_void_p, c_void_p, c_uint32, ctypes.c_size_t)),
        ("create_object", CFUNCTYPE(c_void_p, c_void_p, c_char_p, c_char_p, c_uint32, c_void_p, ctypes.c_size_t)),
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
    "pw_properties_free": (None, c_void_p),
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


_NODE, _INTERFACE_VERSION = b"PipeWire:Interface:Node", 3
_CONTEXT = {
    "application.name": "v4l2d",
    "mem.allow-mlock": "false",  # Video buffers are far past the usual RLIMIT_MEMLOCK.
    "module.rt": "false",  # It would ask RTKit for a priority that video does not need.
    "support.dbus": "false",
}
_modules_lock = threading.Lock()  # A context loads and unloads modules, whose state is the whole process's.


def failure(what: str) -> OSError:
    code = ctypes.get_errno()
    return OSError(code, f"{what}: {os.strerror(code)}")


class PipeWireConnection:
    """Only the thread that made it may use it. That thread runs its loop and so its callbacks, with no lock."""

    def __init__(self) -> None:
        pipewire = load()
        with ExitStack() as undo:
            with _modules_lock:
                if not (loop := pipewire.pw_loop_new(None)):
                    raise failure("libpipewire cannot load its plugins")
                undo.callback(pipewire.pw_loop_destroy, loop)
                control = pw_loop.from_address(loop).control.contents.cb
                self._methods, self._loop = spa_loop_control_methods.from_address(control.funcs), control.data
                self._iterate = self._methods.iterate
                self._methods.enter(self._loop)
                undo.callback(self._methods.leave, self._loop)
                if not (context := pipewire.pw_context_new(loop, properties(_CONTEXT), 0)):
                    raise failure("libpipewire cannot load its modules")
                undo.callback(pipewire.pw_context_destroy, context)
            self.core: int = pipewire.pw_context_connect(context, None, 0)
            if not self.core:
                error = failure("Cannot reach PipeWire")
                with _modules_lock:
                    undo.close()
                raise error
            self._undo = undo.pop_all()

    def fileno(self) -> int:
        """When it is readable, call `dispatch`."""
        return int(self._methods.get_fd(self._loop))

    def dispatch(self) -> None:
        self._iterate(self._loop, 0)

    def close(self) -> None:
        with _modules_lock:
            self._undo.close()


class PipeWireRegistry:
    """The nodes of the whole graph. It ends with its connection, and must be kept until then."""

    def __init__(self, connection: PipeWireConnection, on_node: Callable[[int, dict[str, str]], None]) -> None:
        def on_global(_: int, number: int, permissions: int, kind: bytes, version: int, address: int | None) -> None:
            if kind == _NODE and address:
                listed = spa_dict.from_address(address)
                texts = [
                    (text or b"").decode(errors="replace") for item in listed.items[: listed.n_items] for text in item
                ]
                on_node(number, dict(zip(texts[::2], texts[1::2], strict=True)))

        self._core = spa_interface.from_address(connection.core).cb
        self._core_methods = pw_core_methods.from_address(self._core.funcs)
        if not (registry := self._core_methods.get_registry(self._core.data, _INTERFACE_VERSION, 0)):
            raise failure("PipeWire cannot list its nodes")
        self._registry = spa_interface.from_address(registry).cb
        self._methods = pw_registry_methods.from_address(self._registry.funcs)
        self._hook, self._events = spa_hook(), pw_registry_events(0, GlobalAdded(on_global))
        self._methods.add_listener(self._registry.data, self._hook, self._events, None)

    def destroy(self, number: int) -> None:
        self._methods.destroy(self._registry.data, number)

    def create_lasting_node(self, values: Mapping[str, str]) -> None:
        """Of a plugin that the server loads. It outlasts this connection."""
        made = properties({**values, "object.linger": "true"})  # It begins with its `spa_dict`.
        self._core_methods.create_object(self._core.data, b"spa-node-factory", _NODE, _INTERFACE_VERSION, made, 0)
        load().pw_properties_free(made)

    def close(self) -> None:
        """After the connection's. The callback is part of a cycle through C that Python never collects."""
        del self._events
