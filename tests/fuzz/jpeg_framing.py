"""Frames as a camera might send them, parted by `NEXT`, through one run's JpegFramer."""

from fractions import Fraction

from tests.support.commands import CHECKOUT
from v4l2d.daemon.sources.v4l2.framing import JpegFramer
from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import jpeg

NEXT = b"NEXT"
_TINY = (
    b"".join(
        (jpeg.START, b"\xff\xdb\0\x43\0", bytes(range(64)), b"\xff\xc0\0\x0b\x08\0\x08\0\x08\x01\x01\x11\0"),
    )
    + b"\xff\xda\0\x08\x01\x01\0\0\x3f\0\x2b\xff\0"
)
_SOUND = _TINY.replace(b"\x43\0\0", b"\x43\0\1")
SEEDS = [
    _TINY + jpeg.END,
    NEXT.join((_SOUND + jpeg.END, b"junk" + _SOUND + jpeg.END * 2, _SOUND)),
    jpeg.with_sample_aspect(_SOUND + jpeg.END, Fraction(59, 54)),
    (CHECKOUT / "v4l2d/simulator/profiles/frames/bars.jpg").read_bytes()[:700] + jpeg.END,
]
_BEFORE, _AFTER = jpeg.START + b"\xff", b"\xd9" + jpeg.END  # Other frames' bytes, which must never count.


class _Decoder:
    """FFmpeg is not under test. This one takes every picture, so that all mending is seen."""

    def decode(self, picture):
        return picture


class _Framer(JpegFramer):
    def __init__(self):
        super().__init__(ImageFormat("MJPG", 8, 8, ()), lambda *_: None)
        self._decoder = _Decoder()

    def _load_decoder(self):
        pass

    def deliver(self, frame, before=b"", after=b""):
        memory = before + frame + after
        if (extent := self.trim(memory, len(before), len(before + frame))) is None:
            return None
        assert len(before) <= extent[0] < extent[1] <= len(before + frame)
        return self.mended or memory[slice(*extent)]


def _scan_of(picture):
    """Walks the header as a strict decoder does."""
    assert picture.startswith(jpeg.START) and picture.endswith(jpeg.END)
    at, kinds = 2, []
    while 0xDA not in kinds:
        assert picture[at] == 0xFF
        if picture[at + 1] == 0xFF:
            at += 1
            continue
        kinds.append(picture[at + 1])
        segment = picture[at + 4 : (at := at + 2 + int.from_bytes(picture[at + 2 : at + 4]))]
        assert kinds[-1] != 0xDB or segment[:1] >= b"\x10" or 0 not in segment[1:65]
    assert any(0xC0 <= kind <= 0xCF for kind in kinds)
    return picture[at:]


def check(data):
    framer = _Framer()
    for frame in filter(None, data.split(NEXT)[:8]):
        picture = framer.deliver(frame, _BEFORE, _AFTER)
        assert picture == _Framer().deliver(frame), "it depends on earlier frames, or on bytes outside this one"
        if picture is not None:
            scan = _scan_of(picture)
            assert scan.index(jpeg.END) == len(scan) - 2
            assert _Framer().deliver(picture) == picture
            assert _scan_of(jpeg.with_sample_aspect(picture, Fraction(59, 54))) == scan
