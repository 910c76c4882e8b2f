"""The names by which the settings, the data and the core all know a model of a chance."""

VALIDATION_NAME = "validation"


def propensity_name(index: int) -> str:
    return f"propensity{index + 1}"


def staying_name(index: int) -> str:
    return f"staying{index + 1}"
