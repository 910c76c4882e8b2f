"""Designs and sums over patients, in the forms that a CPU computes fastest."""
