"""The one set of rules for what a column's values mean, whether from a file or a frame."""
