"""Files, frames and formulas to checked arrays."""
