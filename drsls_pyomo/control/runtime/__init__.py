"""What runs at each step. It needs NumPy and highspy alone, and is all that the C code mirrors."""
