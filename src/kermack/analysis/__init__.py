"""Sweeps and critical values, for any model that keeps the contract."""
