"""The C types whose size depends on the machine."""

import ctypes
import sysconfig
from typing import Any

Pointer = ctypes.c_size_t
Long = ctypes.c_ulong
# On 32-bit machines the kernel takes either width; follow the C library, as C programs do.
Time: Any = ctypes.c_long
if ctypes.sizeof(Long) == 4 and sysconfig.get_config_var("SIZEOF_TIME_T") == 8:
    Time = ctypes.c_int64
