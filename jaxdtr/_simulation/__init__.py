"""Scenarios, simulation studies and the planning of a study."""
