"""The enumerations and flags of linux/videodev2.h, without their prefixes."""

from enum import IntEnum, IntFlag
from functools import lru_cache


class Capability(IntFlag):
    VIDEO_CAPTURE = 0x1
    VIDEO_OUTPUT = 0x2
    VIDEO_OVERLAY = 0x4
    VBI_CAPTURE = 0x10
    VBI_OUTPUT = 0x20
    SLICED_VBI_CAPTURE = 0x40
    SLICED_VBI_OUTPUT = 0x80
    RDS_CAPTURE = 0x100
    VIDEO_OUTPUT_OVERLAY = 0x200
    HW_FREQ_SEEK = 0x400
    RDS_OUTPUT = 0x800
    VIDEO_CAPTURE_MPLANE = 0x1000
    VIDEO_OUTPUT_MPLANE = 0x2000
    VIDEO_M2M_MPLANE = 0x4000
    VIDEO_M2M = 0x8000
    TUNER = 0x10000
    AUDIO = 0x20000
    RADIO = 0x40000
    MODULATOR = 0x80000
    SDR_CAPTURE = 0x100000
    EXT_PIX_FORMAT = 0x200000
    SDR_OUTPUT = 0x400000
    META_CAPTURE = 0x800000
    READWRITE = 0x1000000
    ASYNCIO = 0x2000000
    STREAMING = 0x4000000
    META_OUTPUT = 0x8000000
    TOUCH = 0x10000000
    IO_MC = 0x20000000
    DEVICE_CAPS = 0x80000000


class BufferType(IntEnum):
    VIDEO_CAPTURE = 1
    VIDEO_OUTPUT = 2
    VIDEO_OVERLAY = 3
    VIDEO_CAPTURE_MPLANE = 9
    VIDEO_OUTPUT_MPLANE = 10


class Memory(IntEnum):
    MMAP = 1
    USERPTR = 2


class BufferCapability(IntFlag):
    MMAP = 0x1
    ORPHANED_BUFS = 0x10


class BufferFlag(IntFlag):
    MAPPED = 0x1
    QUEUED = 0x2
    DONE = 0x4
    ERROR = 0x40
    TIMESTAMP_MONOTONIC = 0x2000


class FormatFlag(IntFlag):
    COMPRESSED = 0x1


class RangeType(IntEnum):
    """How frame sizes and frame intervals are listed."""

    DISCRETE = 1
    CONTINUOUS = 2
    STEPWISE = 3


class Field(IntEnum):
    ANY = 0
    NONE = 1
    TOP = 2
    BOTTOM = 3
    INTERLACED = 4
    SEQ_TB = 5
    SEQ_BT = 6
    ALTERNATE = 7
    INTERLACED_TB = 8
    INTERLACED_BT = 9


class Colorspace(IntEnum):
    DEFAULT = 0
    SMPTE170M = 1
    SMPTE240M = 2
    REC709 = 3
    BT878 = 4
    _470_SYSTEM_M = 5
    _470_SYSTEM_BG = 6
    JPEG = 7
    SRGB = 8
    OPRGB = 9
    BT2020 = 10
    RAW = 11
    DCI_P3 = 12


class YcbcrEncoding(IntEnum):
    DEFAULT = 0
    _601 = 1
    _709 = 2
    XV601 = 3
    XV709 = 4
    BT2020 = 6
    BT2020_CONST_LUM = 7
    SMPTE240M = 8


class Quantization(IntEnum):
    DEFAULT = 0
    FULL_RANGE = 1
    LIM_RANGE = 2


class SelectionTarget(IntEnum):
    CROP = 0
    CROP_DEFAULT = 1
    CROP_BOUNDS = 2
    COMPOSE = 0x100


class InputType(IntEnum):
    TUNER = 1
    CAMERA = 2
    TOUCH = 3


class InputStatus(IntFlag):
    NO_POWER = 0x1
    NO_SIGNAL = 0x2
    NO_COLOR = 0x4
    HFLIP = 0x10
    VFLIP = 0x20
    NO_H_LOCK = 0x100
    COLOR_KILL = 0x200
    NO_V_LOCK = 0x400
    NO_STD_LOCK = 0x800
    NO_SYNC = 0x10000
    NO_EQU = 0x20000
    NO_CARRIER = 0x40000
    MACROVISION = 0x1000000
    NO_ACCESS = 0x2000000
    VTR = 0x4000000


class TunerType(IntEnum):
    RADIO = 1
    ANALOG_TV = 2
    SDR = 4
    RF = 5


class TunerCapability(IntFlag):
    LOW = 0x1
    _1HZ = 0x1000


class ControlType(IntEnum):
    INTEGER = 1
    BOOLEAN = 2
    MENU = 3
    BUTTON = 4
    INTEGER64 = 5
    CTRL_CLASS = 6
    STRING = 7
    BITMASK = 8
    INTEGER_MENU = 9
    U8 = 0x100
    U16 = 0x101
    U32 = 0x102


class ControlFlag(IntFlag):
    DISABLED = 0x1
    GRABBED = 0x2
    READ_ONLY = 0x4
    UPDATE = 0x8
    INACTIVE = 0x10
    SLIDER = 0x20
    WRITE_ONLY = 0x40
    VOLATILE = 0x80
    HAS_PAYLOAD = 0x100
    EXECUTE_ON_WRITE = 0x200
    MODIFY_LAYOUT = 0x400
    DYNAMIC_ARRAY = 0x800
    NEXT_COMPOUND = 0x40000000
    NEXT_CTRL = 0x80000000


class EventType(IntEnum):
    CTRL = 3
    SOURCE_CHANGE = 5


class Priority(IntEnum):
    BACKGROUND = 1
    INTERACTIVE = 2


CAP_TIMEPERFRAME = 0x1000
PIX_FMT_PRIV_MAGIC = 0xFEEDCAFE


@lru_cache(maxsize=256)
def name_of(kind: type[IntEnum] | type[IntFlag], value: int) -> str:
    """The public spelling of a constant, such as `video-capture`; a number if it has no name."""
    name = next((member.name for member in kind if member == value), None)
    return name.strip("_").lower().replace("_", "-") if name else f"0x{value:08x}"


def flag_names(kind: type[IntFlag], flags: int) -> list[str]:
    return [name_of(kind, 1 << bit) for bit in range(flags.bit_length()) if flags >> bit & 1]
