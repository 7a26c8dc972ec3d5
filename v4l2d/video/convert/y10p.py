"""Y10P: the high 8 bits of four pixels, then one byte with the low 2 bits of each, the first pixel's lowest."""

_HIGH_BYTE = bytes(value >> 6 for value in range(256))
_LOW_BYTE = bytes(value << 2 & 0xFF for value in range(256))
_LOW_BITS = [bytes(value >> 2 * place & 3 for value in range(256)) for place in range(4)]


def unpack(rows: memoryview, width: int) -> bytearray:
    """Rows with no padding, as Y10. It works on every fifth byte at once, so no loop runs over pixels."""
    row_bytes, groups = -(-width * 10 // 8), -(-width // 4)
    data = bytes(rows)
    if width % 4:  # The low bits of a last, partial group lie outside the row.
        data = b"".join(data[at : at + row_bytes].ljust(groups * 5, b"\0") for at in range(0, len(data), row_bytes))
    shared, wide = data[4::5], bytearray(len(data) // 5 * 8)
    for place, low_bits in enumerate(_LOW_BITS):
        high = data[place::5]
        low = int.from_bytes(high.translate(_LOW_BYTE)) | int.from_bytes(shared.translate(low_bits))
        wide[2 * place :: 8], wide[2 * place + 1 :: 8] = low.to_bytes(len(high)), high.translate(_HIGH_BYTE)
    if width % 4:
        return bytearray().join(wide[at : at + width * 2] for at in range(0, len(wide), groups * 8))
    return wide
