"""A webcam that lists a range of sizes and cannot crop, as the Raspberry Pi's does."""

from v4l2d.kernel import structs
from v4l2d.kernel.constants import RangeType

from .actions import _before


def list_sizes_up_to_1080p(node):
    def hook(entry):
        if entry.index == 0:
            entry.type, entry.stepwise = RangeType.STEPWISE, structs.v4l2_frmsize_stepwise(32, 1920, 2, 32, 1080, 2)
            return True
        return False

    _before(node, "enum_framesizes", hook)
