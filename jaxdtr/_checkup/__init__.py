"""Checking a GPU against the CPU: the jobs, their measurement, and a process for each."""
