"""The time of day at which a file begins, and writing it into a picture."""

import struct
import time
import zlib
from datetime import UTC, datetime

_ASCII, _LONG = 2, 4
_EXIF_DIRECTORY, _TAKEN, _TAKEN_OFFSET, _TAKEN_FRACTION = 0x8769, 0x9003, 0x9011, 0x9291
_PNG_HEAD = 8 + 25  # The signature and IHDR.


def wall_time(timestamp_ns: int) -> datetime:
    """The local time of a frame, whose timestamp is on the monotonic clock."""
    return datetime.fromtimestamp(time.time() - (time.monotonic_ns() - timestamp_ns) / 1e9, UTC).astimezone()


def iso(moment: datetime) -> str:
    return moment.isoformat(timespec="milliseconds")


def stamped(picture: bytes, taken: datetime) -> bytes:
    """A JPEG or a PNG with Exif's `DateTimeOriginal`. A camera's own Exif data is left as it is."""
    exif = _exif(taken)
    if picture.startswith(b"\x89PNG"):
        chunk = len(exif).to_bytes(4) + b"eXIf" + exif + zlib.crc32(b"eXIf" + exif).to_bytes(4)
        return picture[:_PNG_HEAD] + chunk + picture[_PNG_HEAD:]
    at = 4 + int.from_bytes(picture[4:6]) if picture[2:4] == b"\xff\xe0" else 2  # JFIF's segment has to stay first.
    if picture[at + 4 : at + 8] == b"Exif":
        return picture
    return picture[:at] + b"\xff\xe1" + (len(exif) + 8).to_bytes(2) + b"Exif\0\0" + exif + picture[at:]


def _exif(taken: datetime) -> bytes:
    """A TIFF header, a directory that points to Exif's, that one, and then its values of more than four bytes."""
    moment, offset = f"{taken:%Y:%m:%d %H:%M:%S}\0".encode(), f"{iso(taken)[-6:]}\0".encode()
    directory_at, values_at = 8 + 18, 8 + 18 + 42
    return b"".join(
        (
            struct.pack(">2sHI", b"MM", 42, 8),
            struct.pack(">HHHIII", 1, _EXIF_DIRECTORY, _LONG, 1, directory_at, 0),
            struct.pack(">HHHII", 3, _TAKEN, _ASCII, len(moment), values_at),
            struct.pack(">HHII", _TAKEN_OFFSET, _ASCII, len(offset), values_at + len(moment)),
            struct.pack(">HHI4sI", _TAKEN_FRACTION, _ASCII, 4, b"%03d" % (taken.microsecond // 1000), 0),
            moment,
            offset,
        )
    )
