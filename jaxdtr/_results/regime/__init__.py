"""A rule without its patients: applying it, wording it and storing it."""
