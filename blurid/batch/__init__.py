"""One command over many scenes. Start at `run.py`. Only its worker processes import torch."""
