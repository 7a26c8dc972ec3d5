"""A settings file that is too large for one call travels compressed, and in parts."""

import zlib

from v4l2d import errors

LARGEST_FILE = 5 << 20  # More than the daemon stores, so that every export fits.
_GZIP = zlib.MAX_WBITS | 16


def too_large() -> errors.LimitExceeded:
    return errors.LimitExceeded(
        f"An import may take {LARGEST_FILE >> 20} MiB, which is more than any export. See that it is the right file."
    )


def pack(text: str) -> bytes:
    return zlib.compress(text.encode(errors="surrogatepass"), 6, _GZIP)


def unpack(data: bytes) -> str:
    stream = zlib.decompressobj(_GZIP)
    try:
        content = stream.decompress(data, LARGEST_FILE + 1)
        if len(content) > LARGEST_FILE:
            raise too_large()
        if stream.eof and not stream.unused_data:
            return content.decode()
    except (zlib.error, UnicodeDecodeError):
        pass
    raise errors.InvalidArgument("The data is not one whole gzip stream of UTF-8 text. Compress the file again.")
