"""Traced code as Python source on NumPy, which starts at once where XLA takes seconds."""
