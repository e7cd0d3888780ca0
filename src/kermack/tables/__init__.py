"""Readers of tables, as people save them."""
