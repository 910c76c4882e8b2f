"""Names for the core's arrays. Patients run along the last axis unless a comment says otherwise."""

from jax import Array

Scalar = Array
Flag = Array  # a boolean scalar
StatusCode = Array  # a `Status`, as an integer scalar
Parameters = Array  # (p,), in standardised coordinates
Matrix = Array  # (p, q), between parameters or equations
PerPatient = Array  # (n,)
Stacked = Array  # (k, n): a row for each term, arm or equation
