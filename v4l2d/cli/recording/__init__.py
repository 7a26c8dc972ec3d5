"""Writing what a camera sends into pictures, raw files and video files."""
