"""What the daemon tells of a device or a node, as typed values."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

Value = int | bool | str


class Rectangle(NamedTuple):
    left: int
    top: int
    width: int
    height: int

    def __str__(self) -> str:
        return f"{self.width}x{self.height}{self.left:+}{self.top:+}"


@dataclass(frozen=True)
class KnownDevice:
    id: str
    name: str  # Empty if the device has not been seen.
    alias: str
    present: bool
    remembered: bool
    sharing: str

    @classmethod
    def from_bus(cls, values: Mapping[str, Any]) -> "KnownDevice":
        return cls(**{name: values[name] for name in cls.__dataclass_fields__})

    def __str__(self) -> str:
        return f"{self.name} ({self.id})" if self.name else self.id


@dataclass(frozen=True)
class VirtualInfo:
    """What a virtual camera was added with, and whether it is fed."""

    owner: int
    everyone: bool
    transient: bool
    width: int
    height: int
    fps: float
    has_producer: bool

    @classmethod
    def from_bus(cls, values: Mapping[str, Any]) -> "VirtualInfo":
        return cls(**{name: values[name.title().replace("_", "")] for name in cls.__dataclass_fields__})


@dataclass(frozen=True)
class Crop:
    available: bool
    settable: bool
    bounds: Rectangle
    default: Rectangle
    current: Rectangle
    pixel_aspect: tuple[int, int]

    @classmethod
    def from_bus(cls, values: Mapping[str, Any]) -> "Crop":
        bounds, default, current = (Rectangle(*values[name]) for name in ("Bounds", "Default", "Current"))
        return cls(values["Available"], values["Settable"], bounds, default, current, tuple(values["PixelAspect"]))


@dataclass(frozen=True)
class Control:
    name: str
    label: str
    id: int
    type: str
    minimum: int
    maximum: int
    step: int
    default: Value
    value: Value | None  # None if it has none that can be read.
    menu: dict[int, str]
    dimensions: list[int]
    flags: list[str]
    remembered: Value | None = None
    action: bool = False  # A speed, a relative move or a button. It is never remembered.
    moves: list[str] = field(default_factory=list)  # The directions that it gives `move`.
    temporary: bool = False  # It was last set with `remember=False`.

    @classmethod
    def from_bus(cls, values: Mapping[str, Any]) -> "Control":
        known: dict[str, Any] = {name: values[name] for name in cls.__dataclass_fields__ if name in values}
        known.setdefault("value", None)
        return cls(**known)
