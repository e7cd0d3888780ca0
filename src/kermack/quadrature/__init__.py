"""Chebyshev and Gregory rules, interpolation and history sums: arrays in, arrays out."""
