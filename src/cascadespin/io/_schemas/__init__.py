"""Schemas: which columns of a table hold which objects."""
