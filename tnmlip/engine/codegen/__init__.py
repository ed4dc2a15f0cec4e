"""Turns Python arithmetic into SIMD machine code. It knows nothing of atoms."""
