"""Maximum likelihood fits of any model, to serology or to counts."""
