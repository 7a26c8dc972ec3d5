"""The GStreamer source. GStreamer's Python loader looks in a folder `python` under each plugin folder."""

from pathlib import Path

PLUGIN_FOLDER = Path(__file__).parent
PLUGIN = PLUGIN_FOLDER / "python" / "v4l2dsrc.py"
