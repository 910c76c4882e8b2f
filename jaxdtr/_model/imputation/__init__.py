"""Completed copies of a table whose covariates have gaps: made here, or by another program."""
