"""Fits, bootstraps, sensitivity analyses, values, and their result objects."""
