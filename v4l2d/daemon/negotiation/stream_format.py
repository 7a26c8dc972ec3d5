"""The format that a stream gets when it begins. It holds until the stream ends."""

from dataclasses import dataclass, replace

from v4l2d import errors
from v4l2d.common.text import listed
from v4l2d.daemon.sources.source import CameraFormat
from v4l2d.kernel.constants import Colorspace, Field, name_of
from v4l2d.video import convertible, h264, pixels
from v4l2d.video.geometry import Geometry
from v4l2d.video.layout import Layout
from v4l2d.video.output import Output, colour_encoding
from v4l2d.video.view import PLAIN, View

from .demand import Demand, complete_size, view_for
from .pacing import is_faster
from .request import Request


@dataclass(frozen=True)
class StreamFormat:
    output: Output  # Without the view, which may change while the stream runs.
    fps: float
    frame_size: int
    bytes_per_line: tuple[int, ...]
    transport: str
    converted: bool  # At the start.
    field: str
    colorspace: str
    geometry: Geometry
    demand: Demand  # What the camera must go on delivering.
    picture: Output | None = None  # What a snapshot encodes. It takes the camera's frames, and converts one itself.


def negotiate(
    request: Request, alone: Demand | None, camera: CameraFormat, device: str, view: View = PLAIN
) -> StreamFormat:
    """What a request gets from a running camera: `alone` as far as the camera covers it, or else the camera's mode."""
    image = camera.layout.image
    if request.native and alone:
        _check_native(alone, camera, device)
    if alone and alone.needs_depth and image.fourcc not in convertible.DEEP:
        raise errors.Busy(
            f"{device} runs in {image.fourcc} for other programs, which has no 16-bit values. "
            "Close them; `v4l2dctl who` lists them."
        )
    negotiated = format_from(request, alone, camera, view_for(request, image.fourcc, view))
    if negotiated.converted:
        _check_conversion(camera.layout, negotiated.output, request, device)
    return negotiated


def format_from(request: Request, alone: Demand | None, camera: CameraFormat, view: View = PLAIN) -> StreamFormat:
    """Like `negotiate`, without checking that a stream can be made in it."""
    image, output = camera.layout.image, _choose_output(request, alone, camera, view)
    if convertible.is_yuv(output.fourcc):
        output = replace(output, encoding=request.encoding or output.encoding, range=request.range or output.range)
    converted, viewed = view != PLAIN or not is_native(output, camera.layout, request), replace(output, view=view)
    layout, is_pipe = output.layout() if converted else camera.layout, request.transport == "pipe"
    is_slower = (
        alone and (camera.mode.can_skip_frames or converted) and is_faster(min(camera.fps, camera.mode.fps), alone.fps)
    )
    fps = alone.fps if alone and is_slower else camera.fps
    is_whole_picture = viewed.upright_size == (image.width, image.height)
    return StreamFormat(
        output=output,
        fps=round(fps, 3),
        frame_size=layout.frame_size if is_pipe else sum(plane.size for plane in layout.planes),
        bytes_per_line=tuple(plane.tight_stride if is_pipe else plane.stride for plane in layout.planes),
        transport=request.transport,
        converted=converted,
        field=name_of(Field, image.field or Field.NONE),
        colorspace=name_of(Colorspace, image.colorspace),
        geometry=camera.geometry.after(viewed, image.height),
        # It names the mode that was asked for. Asking for the driver's adjusted size could give yet another.
        demand=Demand(
            "" if request.turns else output.fourcc if converted else camera.mode.fourcc,
            *(camera.mode.size if is_whole_picture else viewed.upright_size),
            fps if is_slower else camera.mode.fps,
            is_pinned=not (request.may_convert and output.can_be_made),
            needs_colour=not {image.fourcc, output.fourcc} & pixels.COLOURLESS,
            needs_depth={image.fourcc, output.fourcc} <= convertible.DEEP,
        ),
    )


def is_native(output: Output, layout: Layout, request: Request) -> bool:
    """Whether the camera's frames serve as they are. A pipe leaves out the padding by itself."""
    own = Output.of(layout)
    if layout.has_other_size and request.may_convert and output.can_be_made:
        return False
    return output == (own.without_padding() if request.transport == "pipe" else own)


def requested_size(request: Request, width: int, height: int) -> tuple[int, int]:
    """The size of the client's picture, if it is made from one of this size."""
    size = (height, width) if request.turns_sideways else (width, height)
    return complete_size(request.width, request.height, *size) if request.exact else size


def _choose_output(request: Request, alone: Demand | None, camera: CameraFormat, view: View) -> Output:
    image, own = camera.layout.image, Output.of(camera.layout)
    fourcc, size = image.fourcc, (image.width, image.height)
    if alone and alone.fourcc not in h264.FORMATS and request.may_convert and image.fourcc in convertible.INPUTS:
        is_covered = request.exact or (alone.width <= camera.mode.width and alone.height <= camera.mode.height)
        if is_covered and alone.size != camera.mode.size:
            size = alone.size
        if is_covered and alone.fourcc in convertible.OUTPUTS and alone.fourcc != camera.mode.fourcc:
            fourcc = alone.fourcc
    if view.turn.is_sideways:  # The height becomes a width, in which pixels come in pairs.
        size = size[1] & ~1 or size[1], size[0]
    fourcc, size = request.format or fourcc, requested_size(request, *size)
    is_unchanged = not request.turns and (view == PLAIN or own.can_be_made)
    if (fourcc, *size) == (own.fourcc, own.width, own.height) and is_unchanged:
        return own.without_padding() if request.transport == "pipe" else own
    if not request.format and fourcc not in convertible.OUTPUTS:
        is_yuv = convertible.is_yuv(fourcc) or fourcc in h264.FORMATS
        fourcc = "Y16" if fourcc in convertible.DEEP else "YUYV" if is_yuv else "RGB3"
    output = Output.converted(fourcc, *size, request.flip, request.rotate)
    if fourcc == image.fourcc and convertible.is_yuv(fourcc) and not (request.exact or request.turns):
        # Keep the camera's own colours, so that no conversion is needed if the camera comes down to this size.
        encoding, colour_range = colour_encoding(image)
        return replace(output, encoding=encoding, range=colour_range)
    return output


def _check_native(alone: Demand, camera: CameraFormat, device: str) -> None:
    mode = camera.mode
    if not alone.is_pinned:
        raise errors.NotSupported(
            f"{device} has no mode of {alone.fourcc} at {alone.width}x{alone.height}, and `native` allows no "
            "conversion. `v4l2dctl formats` lists its modes."
        )
    has_wrong_rate = is_faster(alone.fps, mode.fps) or (is_faster(mode.fps, alone.fps) and not mode.can_skip_frames)
    if (alone.fourcc, alone.size) != (mode.fourcc, mode.size) or has_wrong_rate:
        raise errors.Busy(
            f"{device} runs in {mode.fourcc} at {mode.width}x{mode.height} and {camera.fps:.4g} fps for other "
            "programs. Leave `native` out, or close them; `v4l2dctl who` lists them."
        )


def _check_conversion(layout: Layout, output: Output, request: Request, device: str) -> None:
    image = layout.image
    mode = f"{device} runs in {image.fourcc} at {image.width}x{image.height}"
    if not request.may_convert:
        option, way_out = ("`native`", "Leave it out") if request.native else ("dmabuf", "Use `shared`")
        raise errors.NotSupported(f"{mode}, and {option} gives only the camera's own frames. {way_out}.")
    if image.fourcc not in convertible.INPUTS or not output.can_be_made:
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
