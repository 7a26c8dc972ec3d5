"""What a client asks for, and who the client is."""

from dataclasses import dataclass

DEFAULT_QUEUE = 4


@dataclass(frozen=True)
class Request:
    """The options of `Capture`. Zero and the empty string stand for an option left out."""

    format: str = ""
    width: int = 0
    height: int = 0
    fps: float = 0.0
    exact: bool = False
    native: bool = False
    frames: int = 0
    transport: str = "pipe"
    io: str = "auto"
    reconnect: bool = False
    flip: str = ""
    rotate: int = 0
    queue: int = DEFAULT_QUEUE
    encoding: str = ""
    range: str = ""
    via: str = ""
    quality: int = 0
    align: bool = False

    @property
    def names_size(self) -> bool:
        return bool(self.width or self.height)

    @property
    def names_mode(self) -> bool:
        return bool(self.names_size or self.fps or self.format)

    @property
    def is_resumed(self) -> bool:
        """Whether it is what a client sends to take a stream up again after the daemon has restarted."""
        names_all = self.format and self.width and self.height and self.fps
        return bool(self.reconnect and names_all and (self.exact or not self.may_convert))

    @property
    def borrows_buffers(self) -> bool:
        return self.transport == "dmabuf"

    @property
    def may_convert(self) -> bool:
        return not (self.native or self.borrows_buffers)

    @property
    def turns(self) -> bool:
        return bool(self.flip or self.rotate)

    @property
    def turns_sideways(self) -> bool:
        return self.rotate in (90, 270)


@dataclass(frozen=True)
class Client:
    """A caller as the bus describes it, never as it describes itself."""

    bus_name: str
    uid: int
    pid: int
    name: str
    groups: frozenset[int] = frozenset()
    may_be_prompted: bool = False
    needs_seat: bool = False  # Its access lasts only while its user is active at a seat.
    via: str = ""  # Set if the bridge calls for it. `bus_name` is then the bridge's.
    start_time: int = 0  # Of its process. It is known only if the bridge calls for it.
    app_id: str = ""  # Of its desktop application.

    @property
    def log_fields(self) -> dict[str, object]:
        fields = {"V4L2D_CLIENT_UID": self.uid, "V4L2D_CLIENT_PID": self.pid, "V4L2D_CLIENT_NAME": self.name}
        return fields | ({"V4L2D_APP_ID": self.app_id} if self.app_id else {})

    def __str__(self) -> str:
        return f"{self.name or 'a program'} (pid {self.pid}, uid {self.uid}{', by camera file' if self.via else ''})"
