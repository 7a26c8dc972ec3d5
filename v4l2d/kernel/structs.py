"""The layouts of linux/videodev2.h and linux/media.h, under the headers' own names."""

from ctypes import Structure, Union, c_char
from ctypes import c_int32 as s32
from ctypes import c_int64 as s64
from ctypes import c_uint8 as u8
from ctypes import c_uint16 as u16
from ctypes import c_uint32 as u32
from ctypes import c_uint64 as u64
from typing import Any

from .words import Long, Pointer, Time


def _each(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class _Packed(Structure):
    _layout_ = "ms"  # The only layout in which Python 3.14 packs; without bit fields it equals GCC's.
    _pack_ = 1


class v4l2_capability(Structure):
    _fields_ = [
        ("driver", c_char * 16),
        *_each(c_char * 32, "card bus_info"),
        *_each(u32, "version capabilities device_caps"),
        ("reserved", u32 * 3),
    ]


class v4l2_rect(Structure):
    _fields_ = [*_each(s32, "left top"), *_each(u32, "width height")]


class v4l2_fract(Structure):
    _fields_ = _each(u32, "numerator denominator")


class v4l2_cropcap(Structure):
    _fields_ = [("type", u32), *_each(v4l2_rect, "bounds defrect"), ("pixelaspect", v4l2_fract)]


class v4l2_crop(Structure):
    _fields_ = [("type", u32), ("c", v4l2_rect)]


class v4l2_selection(Structure):
    _fields_ = [*_each(u32, "type target flags"), ("r", v4l2_rect), ("reserved", u32 * 9)]


class v4l2_fmtdesc(Structure):
    _fields_ = [
        *_each(u32, "index type flags"),
        ("description", c_char * 32),
        *_each(u32, "pixelformat mbus_code"),
        ("reserved", u32 * 3),
    ]


class v4l2_frmsize_discrete(Structure):
    _fields_ = _each(u32, "width height")


class v4l2_frmsize_stepwise(Structure):
    _fields_ = _each(u32, "min_width max_width step_width min_height max_height step_height")


class _frame_size(Union):
    _fields_ = [("discrete", v4l2_frmsize_discrete), ("stepwise", v4l2_frmsize_stepwise)]


class v4l2_frmsizeenum(Structure):
    _anonymous_ = ["_size"]
    _fields_ = [*_each(u32, "index pixel_format type"), ("_size", _frame_size), ("reserved", u32 * 2)]


class v4l2_frmival_stepwise(Structure):
    _fields_ = _each(v4l2_fract, "min max step")


class _frame_interval(Union):
    _fields_ = [("discrete", v4l2_fract), ("stepwise", v4l2_frmival_stepwise)]


class v4l2_frmivalenum(Structure):
    _anonymous_ = ["_interval"]
    _fields_ = [
        *_each(u32, "index pixel_format width height type"),
        ("_interval", _frame_interval),
        ("reserved", u32 * 2),
    ]


class v4l2_pix_format(Structure):
    _fields_ = _each(
        u32,
        """width height pixelformat field bytesperline sizeimage colorspace priv flags
        ycbcr_enc quantization xfer_func""",
    )


class v4l2_plane_pix_format(Structure):
    _fields_ = [*_each(u32, "sizeimage bytesperline"), ("reserved", u16 * 6)]


class v4l2_pix_format_mplane(Structure):
    _fields_ = [
        *_each(u32, "width height pixelformat field colorspace"),
        ("plane_fmt", v4l2_plane_pix_format * 8),
        *_each(u8, "num_planes flags ycbcr_enc quantization xfer_func"),
        ("reserved", u8 * 7),
    ]


class _format(Union):
    _fields_ = [
        ("pix", v4l2_pix_format),
        ("pix_mp", v4l2_pix_format_mplane),
        ("raw_data", u8 * 200),
        ("_window", Pointer),  # v4l2_window holds pointers, which set the union's alignment.
    ]


class v4l2_format(Structure):
    _fields_ = [("type", u32), ("fmt", _format)]


class v4l2_captureparm(Structure):
    _fields_ = [
        *_each(u32, "capability capturemode"),
        ("timeperframe", v4l2_fract),
        *_each(u32, "extendedmode readbuffers"),
        ("reserved", u32 * 4),
    ]


class _parameters(Union):
    _fields_ = [("capture", v4l2_captureparm), ("raw_data", u8 * 200)]


class v4l2_streamparm(Structure):
    _fields_ = [("type", u32), ("parm", _parameters)]


class v4l2_requestbuffers(Structure):
    _fields_ = [*_each(u32, "count type memory capabilities"), ("flags", u8), ("reserved", u8 * 3)]


class v4l2_create_buffers(Structure):
    _fields_ = [
        *_each(u32, "index count memory"),
        ("format", v4l2_format),
        *_each(u32, "capabilities flags"),
        ("_reserved", u32 * 6),
    ]


class _plane_memory(Union):
    _fields_ = [("mem_offset", u32), ("userptr", Long), ("fd", s32)]


class v4l2_plane(Structure):
    _fields_ = [
        *_each(u32, "bytesused length"),
        ("m", _plane_memory),
        ("data_offset", u32),
        ("reserved", u32 * 11),
    ]


class timeval(Structure):
    _fields_ = _each(Time, "tv_sec tv_usec")


class _buffer_memory(Union):
    _fields_ = [("offset", u32), ("userptr", Long), ("planes", Pointer), ("fd", s32)]


class v4l2_buffer(Structure):
    _fields_ = [
        *_each(u32, "index type bytesused flags field"),
        ("timestamp", timeval),
        ("timecode", u32 * 4),
        *_each(u32, "sequence memory"),
        ("m", _buffer_memory),
        *_each(u32, "length reserved2"),
        ("request_fd", s32),
    ]


class v4l2_exportbuffer(Structure):
    _fields_ = [*_each(u32, "type index plane flags"), ("fd", s32), ("reserved", u32 * 11)]


class v4l2_input(Structure):
    _fields_ = [
        ("index", u32),
        ("name", c_char * 32),
        *_each(u32, "type audioset tuner"),
        ("std", u64),
        *_each(u32, "status capabilities"),
        ("reserved", u32 * 3),
    ]


class v4l2_output(Structure):
    _fields_ = [
        ("index", u32),
        ("name", c_char * 32),
        *_each(u32, "type audioset modulator"),
        ("std", u64),
        ("capabilities", u32),
        ("reserved", u32 * 3),
    ]


class v4l2_audio(Structure):
    _fields_ = [("index", u32), ("name", c_char * 32), *_each(u32, "capability mode"), ("reserved", u32 * 2)]


class v4l2_standard(Structure):
    _fields_ = [
        ("index", u32),
        ("id", u64),
        ("name", c_char * 24),
        ("frameperiod", v4l2_fract),
        ("framelines", u32),
        ("reserved", u32 * 4),
    ]


class v4l2_tuner(Structure):
    _fields_ = [
        ("index", u32),
        ("name", c_char * 32),
        *_each(u32, "type capability rangelow rangehigh rxsubchans audmode"),
        *_each(s32, "signal afc"),
        ("reserved", u32 * 4),
    ]


class v4l2_frequency(Structure):
    _fields_ = [*_each(u32, "tuner type frequency"), ("reserved", u32 * 8)]


class v4l2_bt_timings(_Packed):
    _fields_ = [
        *_each(u32, "width height interlaced polarities"),
        ("pixelclock", u64),
        *_each(u32, "hfrontporch hsync hbackporch vfrontporch vsync vbackporch"),
        *_each(u32, "il_vfrontporch il_vsync il_vbackporch standards flags"),
        ("picture_aspect", v4l2_fract),
        *_each(u8, "cea861_vic hdmi_vic"),
        ("reserved", u8 * 46),
    ]


class v4l2_dv_timings(_Packed):
    _fields_ = [("type", u32), ("bt", v4l2_bt_timings), ("_rest", u32)]


class v4l2_enum_dv_timings(Structure):
    _fields_ = [*_each(u32, "index pad"), ("reserved", u32 * 2), ("timings", v4l2_dv_timings)]


class v4l2_control(Structure):
    _fields_ = [("id", u32), ("value", s32)]


class v4l2_queryctrl(Structure):
    _fields_ = [
        *_each(u32, "id type"),
        ("name", c_char * 32),
        *_each(s32, "minimum maximum step default_value"),
        ("flags", u32),
        ("reserved", u32 * 2),
    ]


class v4l2_query_ext_ctrl(Structure):
    _fields_ = [
        *_each(u32, "id type"),
        ("name", c_char * 32),
        *_each(s64, "minimum maximum"),
        ("step", u64),
        ("default_value", s64),
        *_each(u32, "flags elem_size elems nr_of_dims"),
        ("dims", u32 * 4),
        ("reserved", u32 * 32),
    ]


class _menu_item(Union):
    _fields_ = [("name", c_char * 32), ("value", s64)]


class v4l2_querymenu(_Packed):
    _anonymous_ = ["_item"]
    _fields_ = [*_each(u32, "id index"), ("_item", _menu_item), ("reserved", u32)]


class _control_value(Union):
    _fields_ = [("value", s32), ("value64", s64), ("ptr", Pointer)]


class v4l2_ext_control(_Packed):
    _anonymous_ = ["_value"]
    _fields_ = [*_each(u32, "id size reserved2"), ("_value", _control_value)]


class v4l2_ext_controls(Structure):
    _fields_ = [
        *_each(u32, "which count error_idx"),
        ("request_fd", s32),
        ("reserved", u32),
        ("controls", Pointer),
    ]


class v4l2_event_subscription(Structure):
    _fields_ = [*_each(u32, "type id flags"), ("reserved", u32 * 5)]


class timespec(Structure):
    _fields_ = _each(Time, "tv_sec tv_nsec")


class _event_payload(Union):
    _fields_ = [("data", u8 * 64), ("_alignment", s64)]


class v4l2_event(Structure):
    _fields_ = [
        ("type", u32),
        ("u", _event_payload),
        *_each(u32, "pending sequence"),
        ("timestamp", timespec),
        ("id", u32),
        ("reserved", u32 * 8),
    ]


class media_device_info(Structure):
    _fields_ = [
        ("driver", c_char * 16),
        ("model", c_char * 32),
        ("serial", c_char * 40),
        ("bus_info", c_char * 32),
        *_each(u32, "media_version hw_revision driver_version"),
        ("reserved", u32 * 31),
    ]


class media_v2_entity(Structure):
    _fields_ = [("id", u32), ("name", c_char * 64), *_each(u32, "function flags"), ("reserved", u32 * 5)]


class media_v2_intf_devnode(Structure):
    _fields_ = _each(u32, "major minor")


class media_v2_interface(Structure):
    _fields_ = [
        *_each(u32, "id intf_type flags"),
        ("reserved", u32 * 9),
        ("devnode", media_v2_intf_devnode),
        ("_rest", u32 * 14),
    ]


class media_v2_topology(_Packed):
    _fields_ = [
        ("topology_version", u64),
        *_each(u32, "num_entities reserved1"),
        ("ptr_entities", u64),
        *_each(u32, "num_interfaces reserved2"),
        ("ptr_interfaces", u64),
        *_each(u32, "num_pads reserved3"),
        ("ptr_pads", u64),
        *_each(u32, "num_links reserved4"),
        ("ptr_links", u64),
    ]
