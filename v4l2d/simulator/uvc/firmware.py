"""What one video function of a webcam does, as its profile says. It knows neither USB nor V4L2."""

import time
from collections.abc import Callable

from v4l2d.kernel.uvc.tables import CONTROLS, TICKS, Fault, Fields, UvcRequest

from . import images
from .profile import ControlProfile, FunctionProfile

CAN_GET, CAN_SET, AUTO_UPDATE = 1, 2, 8  # The bits of GET_INFO.
_EXPOSURE_UNIT = 0.0001


class Refusal(Exception):
    def __init__(self, fault: Fault) -> None:
        self.fault = fault


class _Control:
    def __init__(self, profile: ControlProfile) -> None:
        self.profile = profile
        self.origin = self.target = profile.value
        self.written_at = 0.0
        self.suspect_requests = 0

    @property
    def position(self) -> Fields:
        travel = self.profile.travel
        part = min((time.monotonic() - self.written_at) / travel, 1) if travel else 1
        return tuple(round(start + (end - start) * part) for start, end in zip(self.origin, self.target, strict=True))

    def fails(self, request: UvcRequest) -> bool:
        if request not in self.profile.stalls:
            return False
        self.suspect_requests += 1
        return not self.profile.occurrences or self.suspect_requests in self.profile.occurrences


class Firmware:
    def __init__(self, profile: FunctionProfile, log: Callable[[str], object]) -> None:
        """`log` gets a line for each stream start, each control write and each request that fails."""
        self.profile = profile
        self.count = self._count_at_start = 0  # Frames sent since power-up.
        self._log = log
        self._controls = {name: _Control(control) for name, control in profile.controls.items()}
        self._first_frames: list[bytes] = []
        self._frames: list[bytes] = []
        self.choose(*profile.default_indexes, 0)

    def choose(self, format_index: int, size_index: int, interval: int) -> None:
        self.indexes = format_index, size_index
        self.format = self.profile.formats[format_index]
        self.size = self.format.sizes[size_index]
        self.interval = min(self.size.intervals, key=lambda own: abs(own - interval))

    @property
    def frame_size(self) -> int:
        return self.format.frame_size(self.size)

    @property
    def period(self) -> float:
        """The real time from one frame to the next."""
        exposures = (control.target[0] * _EXPOSURE_UNIT for control in self._controls.values() if control.profile.paces)
        return max(self.interval / TICKS, 1 / self.format.real_fps, *exposures)

    @property
    def sent_since_start(self) -> int:
        return self.count - self._count_at_start

    def start(self) -> None:
        fourcc, (width, height, _) = self.format.fourcc, self.size
        self._log(f"start {fourcc} {width}x{height} {TICKS / self.interval:.2f} fps")
        self._first_frames, self._frames = (
            [frame for source in sources for frame in images.frames_of(source, fourcc, width, height)]
            for sources in (self.format.first_frames[self.indexes[1]], self.format.frames[self.indexes[1]])
        )
        self._count_at_start = self.count
        for control in self._controls.values():
            if control.profile.resets:
                control.origin = control.target = control.profile.default

    def next_frame(self) -> bytes:
        index = self.sent_since_start - len(self._first_frames)
        self.count += 1
        if index < 0:
            return self._first_frames[index]
        if self._frames:
            return self._frames[index % len(self._frames)]
        if self.format.fourcc == "MJPG":
            return images.flickering_jpeg(self.count, self.size.width, self.size.height)
        return images.numbered(self.count, self.frame_size)

    def read(self, name: str, request: UvcRequest) -> Fields:
        control = self._receive(name, request)
        profile = control.profile
        if request == UvcRequest.GET_INFO:
            access = CAN_SET * (not profile.read_only) | CAN_GET * CONTROLS[name].is_readable
            return (access | AUTO_UPDATE * profile.live,)
        return {
            UvcRequest.GET_CUR: control.position,
            UvcRequest.GET_MIN: profile.minimum,
            UvcRequest.GET_MAX: profile.maximum,
            UvcRequest.GET_RES: profile.step,
            UvcRequest.GET_DEF: profile.default,
        }[request]

    def write(self, name: str, wanted: Fields) -> None:
        control = self._receive(name, UvcRequest.SET_CUR)
        profile, fault = control.profile, None
        limits = zip(profile.minimum, wanted, profile.maximum, strict=True)
        if any(self._controls[other].target != (value,) for other, value in profile.needs.items()):
            fault = Fault.WRONG_STATE
        elif CONTROLS[name].checks_range and not all(low <= number <= high for low, number, high in limits):
            fault = Fault.OUT_OF_RANGE
        if fault:
            self._log(f"refuse {name} {list(wanted)} with code {fault.value}")
            raise Refusal(fault)
        control.origin, control.target, control.written_at = control.position, wanted, time.monotonic()
        self._log(f"set {name} {list(wanted)}")

    def _receive(self, name: str, request: UvcRequest) -> _Control:
        time.sleep(self.profile.control_delay)
        control = self._controls[name]
        if control.fails(request):
            self._log(f"fail {name} {request.name}")
            raise Refusal(control.profile.fault)
        return control
