"""Choosing what an open node listens to, and which part of the picture it takes."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from v4l2d import errors
from v4l2d.common.text import folded, listed, quoted
from v4l2d.daemon.settings.schema import NodeSettings
from v4l2d.daemon.sources.source import Owner
from v4l2d.kernel import crop, inputs
from v4l2d.kernel.handle import Handle

log = logging.getLogger(__name__)


def _refused(handle: Handle, what: str) -> errors.Error:
    return errors.NotSupported(f"The driver of {handle.name} refuses to change the {what} of this input.")


def _check_index(handle: Handle, what: str, index: int, names: dict[int, str]) -> None:
    if index not in names:
        choices = listed(f'{number} ("{name}")' for number, name in names.items())
        raise errors.InvalidArgument(f"{handle.name} has no {what} {index}. The choices are: {choices}.")


def select_input(handle: Handle, index: int) -> None:
    _check_index(handle, "input", index, {entry.index: entry.name for entry in inputs.list_inputs(handle)})
    if not inputs.set_input(handle, index):
        raise errors.NotSupported(f"The driver of {handle.name} refuses to switch to input {index}.")


def select_audio_input(handle: Handle, index: int) -> None:
    names = {entry.index: entry.name for entry in inputs.list_audio_inputs(handle)}
    _check_index(handle, "audio input", index, names)
    if not inputs.set_audio_input(handle, index):
        raise _refused(handle, "audio source")


def select_standard(handle: Handle, name: str) -> str:
    """Return the name as the driver spells it, or `auto`."""
    standards = inputs.list_standards(handle)
    if not standards:
        raise errors.NotSupported(f"The current input of {handle.name} has no video standards. Try another input.")
    if is_auto := folded(name) == "auto":
        standard = inputs.detect_standard(handle, standards)
        if standard is None:
            raise errors.NoSignal(f"{handle.name} detects no standard. Check the signal, or name the standard.")
    else:
        standard = next((entry for entry in standards if folded(entry.name) == folded(name)), None)
        if standard is None:
            choices = listed(["auto", *(entry.name for entry in standards)])
            raise errors.InvalidArgument(f"{handle.name} has no standard {quoted(name)}. The choices are: {choices}.")
    if not inputs.set_standard(handle, standard):
        raise _refused(handle, "standard")
    return "auto" if is_auto else standard.name


def select_timings(handle: Handle, name: str) -> None:
    if inputs.get_timings(handle) is None:
        raise errors.NotSupported(f"The current input of {handle.name} is not a digital one. Try another input.")
    if folded(name) == "auto":
        follow_signal(handle)
        return
    offered = inputs.list_timings(handle)
    wanted = next((entry for entry in offered if entry.name == folded(name)), None)
    if wanted is None:
        choices = listed(dict.fromkeys(["auto", *(entry.name for entry in offered)]))
        raise errors.InvalidArgument(f"{handle.name} has no timings {quoted(name)}. The choices are: {choices}.")
    if not inputs.set_timings(handle, wanted):
        raise _refused(handle, "timings")


def changed_signal(handle: Handle) -> inputs.Timings | None:
    """The timings of a digital input's source, if they are not the ones set. Raises `NoSignal`."""
    current = inputs.get_timings(handle)
    detected = current and inputs.detect_timings(handle)
    return detected if current and detected and not detected.resembles(current) else None


def follow_signal(handle: Handle) -> None:
    if (detected := changed_signal(handle)) and not inputs.set_timings(handle, detected):
        raise errors.NoSignal(f"{handle.name} cannot take the {detected.name} signal. Change it at the source.")


def set_crop(handle: Handle, limits: crop.CropLimits | None, wanted: crop.Rect | None) -> crop.Rect:
    """Crop to `wanted`, or to the default. `limits` is None if the node cannot crop."""
    if wanted and not (wanted.width and wanted.height and (limits is None or wanted.overlaps(limits.bounds))):
        within = f" that lies within {limits.bounds}" if limits else ""
        raise errors.InvalidArgument(f"The crop {wanted} takes in no picture of {handle.name}. Give one{within}.")
    if limits and (taken := crop.set_crop(handle, wanted or limits.default)):
        return taken
    raise errors.NotSupported(f"{handle.name} cannot crop on its current input.")


def current_tuner(handle: Handle) -> inputs.TunerState:
    index = inputs.get_input(handle)
    found = inputs.get_tuner(handle, next((e.tuner for e in inputs.list_inputs(handle) if e.index == index), 0))
    if found is None:
        raise errors.NotSupported(f"The current input of {handle.name} has no tuner. Try another input.")
    return found


def tune(handle: Handle, hertz: int) -> int:
    found = current_tuner(handle)
    if not found.lowest <= hertz <= found.highest:
        raise errors.InvalidArgument(
            f"{handle.name} cannot tune to {hertz} Hz. Its range is {found.lowest} to {found.highest} Hz."
        )
    if not inputs.set_frequency(handle, found, hertz):
        raise _refused(handle, "frequency")
    return current_tuner(handle).frequency


def restore_input(handle: Handle, stored: NodeSettings, device: Owner) -> None:
    if stored.input is not None:
        with tolerating("input", device):
            select_input(handle, stored.input)
    if stored.standard and inputs.list_standards(handle):
        with tolerating("standard", device):
            select_standard(handle, stored.standard)


def restore_crop(handle: Handle, limits: crop.CropLimits | None, stored: crop.Rect | None, device: Owner) -> None:
    """Set the remembered crop, or else the default, over whatever another program left."""
    if stored:
        with tolerating("crop", device):
            set_crop(handle, limits, stored)
            return
    if limits:
        crop.set_crop(handle, limits.default)


@contextmanager
def tolerating(setting: str, device: Owner) -> Iterator[None]:
    """A remembered setting that the camera refuses is logged, stays remembered, and does not stop the others."""
    try:
        yield
    except (errors.Disconnected, errors.Timeout):
        raise
    except errors.Error as error:
        log.warning("The remembered %s was not restored: %s", setting, error, extra=device.log_fields)
