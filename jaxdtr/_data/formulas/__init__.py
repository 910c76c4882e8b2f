"""From the text of a formula or a condition to terms, and from terms to matrices."""
