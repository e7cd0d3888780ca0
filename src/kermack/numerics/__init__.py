"""Perron roots, complex roots, extrapolation and compiling: nothing about epidemics."""
