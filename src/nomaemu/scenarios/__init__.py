"""Scenario schema, loader, layouts, position files and the shipped scenarios."""
