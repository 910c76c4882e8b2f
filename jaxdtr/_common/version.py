"""The version, where every room can import it."""

__version__ = "1.1.0"
