"""Reproduction numbers and growth rates of models whose rates repeat with a period."""
