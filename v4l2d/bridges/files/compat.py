"""The structs whose layout depends on the program's word size. An ioctl's number holds the size, and so the layout."""

import ctypes
from struct import Struct

from v4l2d.kernel import structs

_SIZE_SHIFT = 16


def _by_size(*layouts: str) -> dict[int, Struct]:
    return {layout.size: layout for layout in map(Struct, layouts)}


# index, type, bytesused, flags, field, seconds, microseconds, sequence, memory, offset, length
BUFFER = _by_size(
    "=5I4xqq16xIII4xI12x",  # 64 bits
    "=5Iii16xIIII8x",  # 32 bits
    "=5Iqq16xIIII8x",  # i386 with 64-bit time
    "=5I4xqq16xIIII8x",  # Other 32-bit machines with 64-bit time
)
_FORMAT, _INPUT = _by_size("=I4x200s", "=I200s"), _by_size("=76s4x", "=76s")
_LAYOUTS: dict[type[ctypes.Structure], dict[int, Struct]] = {
    structs.v4l2_buffer: BUFFER,
    structs.v4l2_format: _FORMAT,
    structs.v4l2_input: _INPUT,
}


def spellings(command: int, kind: type) -> list[int]:
    """The numbers that all programs have for our ioctl `command`, whose argument is a `kind`."""
    own = ctypes.sizeof(kind)
    return [command + (size - own << _SIZE_SHIFT) for size in _LAYOUTS.get(kind, [own])]


def resized(kind: type, data: bytes, size: int) -> bytes:
    """A struct in the layout that has this size."""
    if len(data) == size:
        return data
    layouts = _LAYOUTS[kind]
    return layouts[size].pack(*layouts[len(data)].unpack(data))
