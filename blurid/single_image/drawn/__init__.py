"""One fit for every reference that can be drawn: points, edges and lines. Start at `fit.py`."""
