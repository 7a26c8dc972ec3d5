"""Request numbers, under the headers' own names."""

import os
from ctypes import c_int, c_uint32, c_uint64, sizeof
from typing import Any

from . import structs as s

if os.uname().machine.startswith(("ppc", "mips", "sparc", "alpha")):
    _IN, _OUT = 4 << 29, 2 << 29
else:
    _IN, _OUT = 1 << 30, 2 << 30
_BOTH = _IN | _OUT


def _request(direction: int, number: int, argument: Any, group: str = "V") -> int:
    return direction | sizeof(argument) << 16 | ord(group) << 8 | number


VIDIOC_QUERYCAP = _request(_OUT, 0, s.v4l2_capability)
VIDIOC_ENUM_FMT = _request(_BOTH, 2, s.v4l2_fmtdesc)
VIDIOC_G_FMT = _request(_BOTH, 4, s.v4l2_format)
VIDIOC_S_FMT = _request(_BOTH, 5, s.v4l2_format)
VIDIOC_REQBUFS = _request(_BOTH, 8, s.v4l2_requestbuffers)
VIDIOC_QUERYBUF = _request(_BOTH, 9, s.v4l2_buffer)
VIDIOC_QBUF = _request(_BOTH, 15, s.v4l2_buffer)
VIDIOC_EXPBUF = _request(_BOTH, 16, s.v4l2_exportbuffer)
VIDIOC_DQBUF = _request(_BOTH, 17, s.v4l2_buffer)
VIDIOC_STREAMON = _request(_IN, 18, c_int)
VIDIOC_STREAMOFF = _request(_IN, 19, c_int)
VIDIOC_G_PARM = _request(_BOTH, 21, s.v4l2_streamparm)
VIDIOC_S_PARM = _request(_BOTH, 22, s.v4l2_streamparm)
VIDIOC_G_STD = _request(_OUT, 23, c_uint64)
VIDIOC_S_STD = _request(_IN, 24, c_uint64)
VIDIOC_ENUMSTD = _request(_BOTH, 25, s.v4l2_standard)
VIDIOC_ENUMINPUT = _request(_BOTH, 26, s.v4l2_input)
VIDIOC_G_CTRL = _request(_BOTH, 27, s.v4l2_control)
VIDIOC_S_CTRL = _request(_BOTH, 28, s.v4l2_control)
VIDIOC_G_TUNER = _request(_BOTH, 29, s.v4l2_tuner)
VIDIOC_G_AUDIO = _request(_OUT, 33, s.v4l2_audio)
VIDIOC_S_AUDIO = _request(_IN, 34, s.v4l2_audio)
VIDIOC_QUERYCTRL = _request(_BOTH, 36, s.v4l2_queryctrl)
VIDIOC_QUERYMENU = _request(_BOTH, 37, s.v4l2_querymenu)
VIDIOC_G_INPUT = _request(_OUT, 38, c_int)
VIDIOC_S_INPUT = _request(_BOTH, 39, c_int)
VIDIOC_G_OUTPUT = _request(_OUT, 46, c_int)
VIDIOC_S_OUTPUT = _request(_BOTH, 47, c_int)
VIDIOC_ENUMOUTPUT = _request(_BOTH, 48, s.v4l2_output)
VIDIOC_G_FREQUENCY = _request(_BOTH, 56, s.v4l2_frequency)
VIDIOC_S_FREQUENCY = _request(_IN, 57, s.v4l2_frequency)
VIDIOC_CROPCAP = _request(_BOTH, 58, s.v4l2_cropcap)
VIDIOC_G_CROP = _request(_BOTH, 59, s.v4l2_crop)
VIDIOC_S_CROP = _request(_IN, 60, s.v4l2_crop)
VIDIOC_QUERYSTD = _request(_OUT, 63, c_uint64)
VIDIOC_TRY_FMT = _request(_BOTH, 64, s.v4l2_format)
VIDIOC_ENUMAUDIO = _request(_BOTH, 65, s.v4l2_audio)
VIDIOC_G_PRIORITY = _request(_OUT, 67, c_uint32)
VIDIOC_S_PRIORITY = _request(_IN, 68, c_uint32)
VIDIOC_G_EXT_CTRLS = _request(_BOTH, 71, s.v4l2_ext_controls)
VIDIOC_S_EXT_CTRLS = _request(_BOTH, 72, s.v4l2_ext_controls)
VIDIOC_ENUM_FRAMESIZES = _request(_BOTH, 74, s.v4l2_frmsizeenum)
VIDIOC_ENUM_FRAMEINTERVALS = _request(_BOTH, 75, s.v4l2_frmivalenum)
VIDIOC_S_DV_TIMINGS = _request(_BOTH, 87, s.v4l2_dv_timings)
VIDIOC_G_DV_TIMINGS = _request(_BOTH, 88, s.v4l2_dv_timings)
VIDIOC_DQEVENT = _request(_OUT, 89, s.v4l2_event)
VIDIOC_SUBSCRIBE_EVENT = _request(_IN, 90, s.v4l2_event_subscription)
VIDIOC_CREATE_BUFS = _request(_BOTH, 92, s.v4l2_create_buffers)
VIDIOC_G_SELECTION = _request(_BOTH, 94, s.v4l2_selection)
VIDIOC_S_SELECTION = _request(_BOTH, 95, s.v4l2_selection)
VIDIOC_ENUM_DV_TIMINGS = _request(_BOTH, 98, s.v4l2_enum_dv_timings)
VIDIOC_QUERY_DV_TIMINGS = _request(_OUT, 99, s.v4l2_dv_timings)
VIDIOC_QUERY_EXT_CTRL = _request(_BOTH, 103, s.v4l2_query_ext_ctrl)
MEDIA_IOC_DEVICE_INFO = _request(_BOTH, 0, s.media_device_info, "|")
MEDIA_IOC_G_TOPOLOGY = _request(_BOTH, 4, s.media_v2_topology, "|")
FUSE_DEV_IOC_BACKING_OPEN = _request(_IN, 1, c_uint32 * 4, "\xe5")
FUSE_DEV_IOC_BACKING_CLOSE = _request(_IN, 2, c_uint32, "\xe5")
V4L2LOOPBACK_CTL_ADD = _request(_IN, 1, c_uint32 * 18, "~")
V4L2LOOPBACK_CTL_REMOVE = _request(_IN, 2, c_uint32, "~")

NAMES = {number: name for name, number in globals().items() if name.startswith(("VIDIOC_", "MEDIA_IOC_"))}
