"""Nonlinear compartments by age: one description gives thresholds, endemic states, stability and projections."""
