"""Sizing a study: forecasts from a scenario or a pilot, and their check by simulation."""
