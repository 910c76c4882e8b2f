"""Sizes well above real use. Past them, a mistake is likelier than a study."""

MOST_ROWS = 20_000_000
MOST_COLUMNS = 2_000  # in one design matrix
MOST_LEVELS = 1_000  # of one category
MOST_ARMS = 20
MOST_BASIS_COLUMNS = 50  # of one polynomial or spline
MOST_FORMULA_CHARACTERS = 50_000
