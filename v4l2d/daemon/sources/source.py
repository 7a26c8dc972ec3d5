"""What every kind of camera offers: modes, controls, start and stop, and typed events.

Negotiation, the capture session, conversion and the transports know nothing else of the hardware.
docs/architecture.md says how to add a kind of source.
"""

import logging
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable
from dataclasses import dataclass
from typing import Any, Protocol

from v4l2d import errors
from v4l2d.common import usual
from v4l2d.common.text import printable
from v4l2d.daemon.controls.state import ControlDriver, NoControls, OpenControls
from v4l2d.daemon.controls.tracking import Controls
from v4l2d.daemon.controls.writing import restore_controls
from v4l2d.daemon.settings.schema import NodeSettings, merged_controls
from v4l2d.daemon.settings.store import Store
from v4l2d.daemon.tasks import Signal, Worker, from_any_thread
from v4l2d.kernel.formats import FormatInfo
from v4l2d.video import pixels
from v4l2d.video.geometry import Geometry
from v4l2d.video.layout import Layout, packed_image
from v4l2d.video.view import View

from .frames import FrameReceiver

DRIVER_BUFFERS = 4  # The buffers that a camera has for itself at any time, whatever the clients hold.

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Mode:
    fourcc: str
    width: int
    height: int
    fps: float  # 0 if the source does not say.
    compressed: bool = False

    @property
    def size(self) -> tuple[int, int]:
        return self.width, self.height

    @property
    def can_skip_frames(self) -> bool:
        """In H.264 and its like, a frame depends on those before it."""
        return not self.compressed or self.fourcc in pixels.JPEG


@dataclass(frozen=True)
class ModeList:
    """All the modes that a source has now."""

    formats: tuple[FormatInfo, ...]
    natural_size: tuple[int, int] = usual.SIZE  # Where a format has a range of sizes, and a request names none.
    fps: float = 0.0  # Where a size lists no rates.
    problem: str = ""  # Why there are no formats, if that is known.


@dataclass(frozen=True)
class CameraFormat:
    """A mode, and the frames that the source makes in it. A driver may adjust the size and the rate."""

    mode: Mode
    layout: Layout
    fps: float
    geometry: Geometry = Geometry()  # noqa: RUF009

    @classmethod
    def expected(cls, mode: Mode) -> "CameraFormat":
        return cls(mode, Layout(packed_image(mode.fourcc, *mode.size), mode.compressed), mode.fps)


@dataclass(frozen=True)
class RunRequest:
    mode: Mode
    chosen_from: ModeList
    io: str = "auto"  # The `io` option of `Capture`, or `dmabuf` if clients want the source's own buffers.


# The events of a run.


@dataclass(frozen=True)
class Started:
    """The camera is on. Frames may follow once the run has been told to `proceed`."""

    camera: CameraFormat
    io: str = ""  # How frames are captured, for `Stream1.Io`.
    can_lend_buffers: bool = False


@dataclass(frozen=True)
class FirstFrame:
    """A good frame has been delivered."""


@dataclass(frozen=True)
class SlowRate:
    """The camera delivers clearly fewer frames than it agreed to."""

    fps: float


@dataclass(frozen=True)
class OutOfBuffers:
    """Stalled clients hold so many lent buffers that others get no frames. A restart makes new buffers."""


@dataclass(frozen=True)
class Stopped:
    """The last event of every run: the camera is off, and no buffer is being filled.

    With an `errors.Error`, the session tries again later. Any other exception is a bug, and ends the streams.
    """

    error: Exception | None = None


@dataclass(frozen=True)
class ModeRefused(Stopped):
    """The camera did not start in this mode, but may in another."""

    error: errors.Error


@dataclass(frozen=True, kw_only=True)
class ModesChanged(Stopped):
    """The camera did not start, since its modes are no longer those that the request was chosen from."""

    modes: ModeList


SourceEvent = Started | FirstFrame | SlowRate | OutOfBuffers | Stopped
Report = Callable[[SourceEvent], None]  # Any thread may call it.


class Run(Protocol):
    """One spell of a camera, from `Source.start` to its `Stopped` event. Neither call blocks."""

    def proceed(self) -> None:
        """The streams are connected, so frames may flow."""

    def stop(self) -> None:
        """It may be called at any moment, and more than once."""


class Owner:
    """What a source knows of the device that it belongs to."""

    def __init__(self, device_id: str = "", name: str = "") -> None:
        self.id = device_id
        self.name = name
        self.present = True
        self.captures = 0  # How many of its sources the daemon is using.
        self.open_elsewhere = False  # Another program is using it.
        self.private_to: int | None = None  # The one user who may watch it, besides root.

    def admits(self, uid: int) -> bool:
        return self.private_to is None or uid in (0, self.private_to)

    def check_admits(self, uid: int) -> None:
        if not self.admits(uid):
            raise errors.NotAuthorized(
                f"{self.name} is a private virtual camera of uid {self.private_to}. Others may watch it only if it "
                "is added with `--everyone`, which needs an administrator."
            )

    @property
    def log_fields(self) -> dict[str, object]:
        return {"V4L2D_DEVICE": self.id}


class Source(ABC):
    """A camera while it is plugged in. Its methods are called on the event loop, and must not block."""

    def __init__(self, store: Store | None = None) -> None:
        """With no `store`, `restore` has nothing to apply."""
        self.device = Owner()
        self.name = ""  # Within its device, such as `capture0`. Empty until it belongs to one.
        self.present = True
        self.is_infrared = False
        self.controls = Controls(self.with_control_driver, self.note_quirk)
        self.quirks: dict[str, str] = {}  # By kind.
        self.properties_changed: Signal[[]] = Signal()
        self.controls.view_changed.connect(self.properties_changed.emit)
        # Held while a setting is changed and recorded, and while a start reads and applies the recorded ones.
        self.settings_lock = threading.Lock()
        self._store = store
        self._worker = Worker()
        self._publish_view_on_loop = from_any_thread(self.controls.publish_view)
        self._unpublished_quirks: dict[str, str] = {}
        self._add_quirk_on_loop = from_any_thread(self._add_quirk)

    @abstractmethod
    def modes(self) -> ModeList:
        """From memory."""

    @abstractmethod
    def start(self, request: RunRequest, receiver: FrameReceiver, report: Report) -> Run:
        """Begin to turn the camera on. If this raises, the camera is off and no event follows."""

    async def try_mode(self, mode: Mode) -> CameraFormat:
        """What a start in this mode would give. It changes nothing."""
        return CameraFormat.expected(mode)

    async def with_control_driver(self, job: Callable[[ControlDriver], Any]) -> Any:
        """Run a blocking job away from the event loop. The software controls are added to the driver's."""
        return await self._worker.submit(lambda: job(NoControls(self.title)))

    async def restore(self) -> None:
        """Apply the remembered settings: after a plug, and after an import."""

        def restore_under_lock(controls: OpenControls) -> None:
            with self.settings_lock:
                self.apply_remembered(controls)

        self.controls.temporary = {}
        if self.stored.controls:
            await self.controls.use(restore_under_lock)
            self.controls.reread_soon()

    def apply_remembered(self, controls: OpenControls) -> None:
        """Blocks. The caller holds `settings_lock`."""
        restore_controls(controls, merged_controls(self.stored.controls, self.controls.temporary))
        self._publish_view_on_loop()

    @property
    def stored(self) -> NodeSettings:
        """Off the event loop, hold `settings_lock` while applying them."""
        return self._store.node_settings(self.device.id, self.name) if self._store else NodeSettings()

    @property
    def view(self) -> View:
        """What the software controls do to the picture. `properties_changed` tells of a change."""
        return self.controls.view

    @property
    def listed_formats(self) -> tuple[tuple[FormatInfo, ...], bool]:
        """All that `ListFormats` depends on: the formats, and whether a quarter turn swaps their sides."""
        return self.modes().formats, self.view.turn.is_sideways

    @property
    def slow_modes(self) -> Collection[Mode]:
        """The modes to avoid, since they have not kept their rate."""
        return ()

    def note_slow_rate(self, mode: Mode, measured: float, needed: float, has_compressed: bool) -> bool:
        """Returns whether `mode` has joined `slow_modes`. `has_compressed` says if a compressed mode could serve."""
        return False

    @property
    def key(self) -> Hashable:
        """The same when the camera returns after an unplug."""
        return self.device.id, self.name

    @property
    def title(self) -> str:
        """What messages call it."""
        return self.device.name

    @property
    def log_fields(self) -> dict[str, object]:
        return self.device.log_fields

    def note_quirk(self, kind: str, predicate: str) -> None:
        """Name a fault of the camera, and what v4l2d does about it. From any thread; each kind counts once a plug.

        `predicate` is a sentence without its subject, which is the camera.
        """
        if kind not in self.quirks:
            self._add_quirk_on_loop(kind, predicate)

    def publish_quirks(self) -> None:
        """Quirks that were found before the device had its name and id have waited for this."""
        waiting, self._unpublished_quirks = self._unpublished_quirks, {}
        for kind, predicate in waiting.items():
            self.quirks[kind] = printable(f"{self.title} {predicate}")
            log.warning("%s", self.quirks[kind], extra=self.log_fields | {"V4L2D_EVENT": "quirk", "V4L2D_QUIRK": kind})

    def _add_quirk(self, kind: str, predicate: str) -> None:
        if kind not in self.quirks:
            self._unpublished_quirks.setdefault(kind, predicate)
            if self.name:
                self.publish_quirks()
                self.properties_changed.emit()
