"""Checking a kernel against the image that it is said to have blurred."""

from blurid.restoration.check.finding import Finding
from blurid.restoration.check.verdict import Verdict, judged

__all__ = ["Finding", "Verdict", "judged"]
