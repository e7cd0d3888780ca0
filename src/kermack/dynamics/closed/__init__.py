"""Closed epidemics: the models, their schemes and their final sizes."""
