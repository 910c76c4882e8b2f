"""The entry of a regime that leaves a treatment as it was."""

from enum import Enum


class AsAssigned(Enum):
    """In a regime, ``AS_ASSIGNED`` in place of an arm leaves each patient the one that they got."""

    AS_ASSIGNED = "as assigned"

    def __repr__(self) -> str:
        return self.name

    def __str__(self) -> str:
        return self.value


AS_ASSIGNED = AsAssigned.AS_ASSIGNED
