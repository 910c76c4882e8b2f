"""From options and columns to the arrays of a study, and the estimators that can fit it."""
