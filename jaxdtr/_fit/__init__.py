"""Solving an analysis, once or many times."""
