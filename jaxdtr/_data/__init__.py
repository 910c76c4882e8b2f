"""From a file to columns, and from formulas to matrices. It knows no statistics."""
