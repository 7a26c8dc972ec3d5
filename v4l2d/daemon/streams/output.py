"""What a client gets: the camera's own frames, or a conversion of them."""

from dataclasses import dataclass

from v4l2d import errors
from v4l2d.common.text import listed
from v4l2d.kernel.constants import Colorspace, Encoding, Field, Quantization, name_of
from v4l2d.kernel.formats import ImageFormat
from v4l2d.video import convertible, pixels
from v4l2d.video.layout import Layout, packed_image

from .modes import complete_size
from .request import Request

_ENCODINGS_BY_COLORSPACE: dict[int, Encoding] = {
    Colorspace.REC709: Encoding._709,
    Colorspace.DCI_P3: Encoding._709,
    Colorspace.BT2020: Encoding.BT2020,
    Colorspace.SMPTE240M: Encoding.SMPTE240M,
}
_MATRICES: dict[int, str] = {
    Encoding._709: "bt709",
    Encoding.XV709: "bt709",
    Encoding.BT2020: "bt2020",
    Encoding.BT2020_CONST_LUM: "bt2020",
    Encoding.SMPTE240M: "smpte240m",
}


@dataclass(frozen=True)
class Output:
    fourcc: str
    width: int
    height: int
    flip: str = ""
    rotate: int = 0

    def is_native(self, image: ImageFormat) -> bool:
        return self == Output(image.fourcc, image.width, image.height)

    def can_be_made_from(self, image: ImageFormat) -> bool:
        return image.fourcc in convertible.INPUTS and self.fourcc in convertible.OUTPUTS

    def layout(self) -> Layout:
        """Of converted frames."""
        return Layout(packed_image(self.fourcc, self.width, self.height), self.fourcc not in pixels.SHAPES)


@dataclass(frozen=True)
class StreamFormat:
    """The promise that a client gets when its stream begins. It holds until the stream ends."""

    output: Output
    fps: float
    frame_size: int
    bytes_per_line: tuple[int, ...]
    transport: str
    converted: bool
    field: str
    colorspace: str
    encoding: str
    range: str


def colour_encoding(image: ImageFormat) -> tuple[str, str]:
    """The Y'CbCr matrix and the range, with the kernel's defaults filled in."""
    if image.fourcc in pixels.JPEG:  # A JPEG says so itself, whatever the driver reports.
        return "bt601", "full"
    if image.fourcc in convertible.FFMPEG_NAMES and not convertible.is_yuv(image.fourcc):
        return "", "limited" if image.quantization == Quantization.LIM_RANGE else "full"
    matrix = _MATRICES.get(image.encoding or _ENCODINGS_BY_COLORSPACE.get(image.colorspace, 0), "bt601")
    by_default = Quantization.FULL_RANGE if image.colorspace == Colorspace.JPEG else Quantization.LIM_RANGE
    return matrix, "full" if (image.quantization or by_default) == Quantization.FULL_RANGE else "limited"


def choose_output(image: ImageFormat, request: Request) -> Output:
    size = (image.height, image.width) if request.turns_sideways else (image.width, image.height)
    if request.exact:
        size = complete_size(request.width, request.height, *size)
    output = Output(request.format or image.fourcc, *size, request.flip, request.rotate)
    if request.format or output.is_native(image) or output.fourcc in convertible.OUTPUTS:
        return output
    return Output("YUYV" if convertible.is_yuv(image.fourcc) else "RGB3", *size, request.flip, request.rotate)


def promise(native: Layout, fps: float, request: Request, device: str) -> StreamFormat:
    """What a request gets from a camera in this mode."""
    image = native.image
    output = choose_output(image, request)
    converted = not output.is_native(image)
    if converted:
        _check_conversion(image, output, request, device)
    layout = output.layout() if converted else native
    is_pipe = request.transport == "pipe"
    encoding, colour_range = colour_encoding(layout.image)
    return StreamFormat(
        output=output,
        fps=round(fps, 3),
        frame_size=layout.frame_size if is_pipe else sum(plane.size for plane in layout.planes),
        bytes_per_line=tuple(plane.tight_stride if is_pipe else plane.stride for plane in layout.planes),
        transport=request.transport,
        converted=converted,
        field=name_of(Field, image.field or Field.NONE),
        colorspace=name_of(Colorspace, image.colorspace),
        encoding=encoding,
        range=colour_range,
    )


def _check_conversion(image: ImageFormat, output: Output, request: Request, device: str) -> None:
    mode = f"{device} runs in {image.fourcc} at {image.width}x{image.height}"
    if request.transport == "dmabuf":
        raise errors.NotSupported(f"{mode}, and dmabuf gives only the camera's own frames. Use `shared`.")
    if not output.can_be_made_from(image):
        possible = convertible.OUTPUTS if image.fourcc in convertible.INPUTS else ()
        raise errors.NotSupported(
            f"{mode}, which cannot be converted to {output.fourcc} at {output.width}x{output.height}. "
            f"Take the frames as they are; the formats that conversion can make of them are: {listed(possible)}."
        )
    halves_rows = any(shape.row_divisor > 1 for shape in pixels.SHAPES.get(output.fourcc, ()))
    if convertible.is_yuv(output.fourcc) and (output.width % 2 or (halves_rows and output.height % 2)):
        raise errors.InvalidArgument(
            f"{output.fourcc} cannot be {output.width}x{output.height}: its pixels come in pairs. "
            "Ask for even sides, or for rgb24."
        )
