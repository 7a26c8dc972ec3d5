"""The standard Huffman tables of JPEG, which webcams leave out of their frames."""

from . import jpeg

MARKER = 0xC4
# From T.81, annex K: the id, the number of codes of each length, and the symbols out of order.
_TABLES = (
    (0x00, (0, 1, 5, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 0), ""),
    (0x01, (0, 3, 1, 1, 1, 1, 1, 1, 1, 1, 1, 0, 0, 0, 0, 0), ""),
    (
        0x10,
        (0, 2, 1, 3, 3, 2, 4, 3, 5, 5, 4, 4, 0, 0, 1, 125),
        "01020300041105122131410613516107227114328191a1082342b1c11552d1f02433627282",
    ),
    (
        0x11,
        (0, 2, 1, 2, 4, 4, 3, 4, 7, 5, 4, 4, 0, 1, 2, 119),
        "000102031104052131061241510761711322328108144291a1b1c109233352f0156272d10a162434e125f1",
    ),
)


def _table(table: int, counts: tuple[int, ...], first_symbols: str) -> bytes:
    first = bytes.fromhex(first_symbols)
    symbols = [run << 4 | size for run in range(16) for size in range(1, 11)] if first else range(12)
    return bytes([table, *counts, *first, *(symbol for symbol in symbols if symbol not in first)])


STANDARD = b"".join(_table(*table) for table in _TABLES)  # The body of a segment.


def with_tables(picture: bytes) -> bytes:
    """As an image file needs them."""
    header = jpeg.read_header(picture, 0, len(picture))
    if header is None or bytes([0xFF, MARKER]) in picture[: header.scan]:
        return picture
    at = picture.rindex(b"\xff\xda", 0, header.scan)
    return picture[:at] + bytes([0xFF, MARKER]) + (len(STANDARD) + 2).to_bytes(2) + STANDARD + picture[at:]
