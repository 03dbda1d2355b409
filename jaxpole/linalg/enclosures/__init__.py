"""Bounds over boxes of parameters that allow for rounding, in NumPy."""
