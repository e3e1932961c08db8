"""A kernel from stars, beads and other points. Start at `finding.py`."""

from blurid.single_image.stars.finding import find_kernels

__all__ = ["find_kernels"]
