"""A file to a table."""

from jaxdtr._readers.delimited import decode
from jaxdtr._readers.files import SOURCE, frame_of, read_numbered, read_table
from jaxdtr._readers.visits import spread_visits, widen

__all__ = ["SOURCE", "decode", "frame_of", "read_numbered", "read_table", "spread_visits", "widen"]
