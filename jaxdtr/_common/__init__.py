"""Helpers that any part of jaxdtr may import."""
