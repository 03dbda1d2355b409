"""Running traced code: at once in NumPy or compiled, alone or in a batch, on any device."""
