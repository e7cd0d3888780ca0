"""Scenario files: TOML documents, their formulas, and one row for each kind of model."""
