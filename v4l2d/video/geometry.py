"""The shape of a picture's pixels, and the order of its fields."""

import struct
import zlib
from fractions import Fraction
from typing import NamedTuple

from . import jpeg
from .output import Output

PROGRESSIVE, TOP_FIRST, BOTTOM_FIRST = "progressive", "top-first", "bottom-first"
_PNG_HEAD = 8 + 25  # The signature and IHDR.


class Geometry(NamedTuple):
    sample_aspect: Fraction = Fraction(1)  # A pixel's width over its height.
    field_order: str = PROGRESSIVE

    def after(self, output: Output, source_height: int) -> "Geometry":
        """Scaling keeps the proportions, and so the shape of a pixel. It mixes the fields, as turning does."""
        turn = output.turn
        keeps_rows = output.height == source_height and output.view.zoom == 1 and not (turn.down or turn.is_sideways)
        aspect = 1 / self.sample_aspect if turn.is_sideways else self.sample_aspect
        return Geometry(aspect, self.field_order if keeps_rows else PROGRESSIVE)


def tagged(picture: bytes, aspect: Fraction) -> bytes:
    """A JPEG or a PNG that states the shape of its pixels."""
    if aspect == 1:
        return picture
    if picture.startswith(jpeg.START):
        return jpeg.with_sample_aspect(picture, aspect)
    head, rest = picture[:_PNG_HEAD], picture[_PNG_HEAD:]
    if rest[4:8] == b"pHYs":
        rest = rest[12 + int.from_bytes(rest[:4]) :]
    # It counts pixels in a unit of length, so wide pixels are few across.
    chunk = b"pHYs" + struct.pack(">IIB", aspect.denominator, aspect.numerator, 0)
    return head + (9).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4) + rest
