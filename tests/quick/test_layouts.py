"""Every size, offset and number of v4l2d.kernel, checked by the C compiler against the kernel's headers."""

import ctypes
import runpy
import shutil
import sys
import types
from enum import IntEnum, IntFlag

import pytest

from tests.support.commands import run
from v4l2d.kernel import constants, ioctls, structs, words

PREFIXES = {
    "Capability": "CAP",
    "BufferType": "BUF_TYPE",
    "Memory": "MEMORY",
    "BufferCapability": "BUF_CAP_SUPPORTS",
    "BufferFlag": "BUF_FLAG",
    "FormatFlag": "FMT_FLAG",
    "RangeType": "FRMSIZE_TYPE",
    "Field": "FIELD",
    "Colorspace": "COLORSPACE",
    "YcbcrEncoding": "YCBCR_ENC",
    "Quantization": "QUANTIZATION",
    "SelectionTarget": "SEL_TGT",
    "InputType": "INPUT_TYPE",
    "InputStatus": "IN_ST",
    "TunerType": "TUNER",
    "TunerCapability": "TUNER_CAP",
    "ControlType": "CTRL_TYPE",
    "ControlFlag": "CTRL_FLAG",
    "EventType": "EVENT",
    "Priority": "PRIORITY",
}
ARM = "arm-linux-gnueabihf-gcc"


def load_for(monkeypatch, word, time):
    """64-bit x86 and 32-bit ARM align alike, so only these three types differ."""
    monkeypatch.setitem(sys.modules, words.__name__, types.SimpleNamespace(Pointer=word, Long=word, Time=time))
    layouts = types.SimpleNamespace(**runpy.run_path(structs.__file__, run_name="v4l2d.kernel.structs_again"))
    monkeypatch.setattr("v4l2d.kernel.structs", layouts)
    return vars(layouts), runpy.run_path(ioctls.__file__, run_name="v4l2d.kernel.ioctls_again")["NAMES"]


def fields(kind, prefix="", base=0):
    for name, member in kind._fields_:
        place, is_anonymous = getattr(kind, name), name in getattr(kind, "_anonymous_", ())
        if not name.startswith("_"):
            yield prefix + name, base + place.offset, place.size
        if issubclass(member, ctypes.Union) and (is_anonymous or not name.startswith("_")):
            yield from fields(member, prefix if is_anonymous else f"{prefix}{name}.", base + place.offset)


def claims(layouts, requests):
    for name, kind in layouts.items():
        if name.startswith(("v4l2_", "media_")):
            yield f"sizeof(struct {name}) == {ctypes.sizeof(kind)}"
            for field, offset, size in fields(kind):
                if not field.startswith("reserved"):  # Later kernels give these names.
                    yield f"offsetof(struct {name}, {field}) == {offset}"
                    yield f"sizeof(((struct {name} *) 0)->{field}) == {size}"
    yield from (f"{name} == {number}u" for number, name in requests.items())
    for name, kind in vars(constants).items():
        if isinstance(kind, type) and issubclass(kind, IntEnum | IntFlag) and kind.__members__:
            yield from (
                f"V4L2_{PREFIXES[name]}_{key.strip('_')} == {int(value)}u" for key, value in kind.__members__.items()
            )
    yield from (f"V4L2_{name} == {getattr(constants, name)}u" for name in ("CAP_TIMEPERFRAME", "PIX_FMT_PRIV_MAGIC"))


@pytest.mark.parametrize(
    ("compiler", "word", "time"),
    [
        pytest.param(["cc"], words.Long, words.Time, id="this machine"),
        pytest.param([ARM, "-U_TIME_BITS"], ctypes.c_uint32, ctypes.c_int32, id="arm"),
        pytest.param(
            [ARM, "-D_TIME_BITS=64", "-D_FILE_OFFSET_BITS=64"], ctypes.c_uint32, ctypes.c_int64, id="arm time64"
        ),
    ],
)
def test_layouts_match_the_headers(monkeypatch, compiler, word, time):
    if not shutil.which(compiler[0]):
        pytest.skip(f"{compiler[0]} is not installed")
    checks = [f'_Static_assert({claim}, "{claim}");' for claim in claims(*load_for(monkeypatch, word, time))]
    includes = [f"#include <{name}.h>" for name in ("stddef", "time", "linux/videodev2", "linux/media")]
    assert len(checks) > 600
    run(*compiler, "-fsyntax-only", "-xc", "-", input="\n".join(includes + checks))
