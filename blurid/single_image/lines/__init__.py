"""A kernel from bridges and other straight lines of an even width. Start at `finding.py`."""

from blurid.single_image.lines.finding import find_kernels

__all__ = ["find_kernels"]
