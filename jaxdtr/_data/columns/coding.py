"""How a column becomes floats, and which of its levels a user's value names."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

from jaxdtr._common.checks import listing
from jaxdtr._common.errors import InputError
from jaxdtr._data.columns.values import (
    Label,
    ValueLabels,
    is_numeral,
    key_of,
    label_of,
    spelling,
    truth_of,
)


@dataclass(frozen=True)
class Coding:
    """How a column is read: as numbers, a yes/no flag, present or not, or positions in `levels`.

    A treatment's first level is the reference arm. The position after its last stands for a
    patient who was not eligible. `order` has all of an ordered category's levels. `is_binary`
    marks numbers that were only ever 0 and 1.
    """

    levels: tuple[Any, ...] | None = None
    is_treatment: bool = False
    is_flag: bool = False
    is_presence: bool = False
    is_binary: bool = False
    labels: ValueLabels = ()
    order: tuple[Any, ...] | None = None

    @property
    def is_number(self) -> bool:
        return self.levels is None and not (self.is_flag or self.is_presence)

    def find(self, value: Any) -> int | None:
        """The position of the level that `value` names, by its label or its code."""
        if isinstance(value, Label):
            if (found := self.find(str(value))) is not None:
                return found
            # Fall back on its code, unless this coding gives that code another label.
            usable = len(value.codes) == 1 and self._label(value.codes[0]) is None
            return self._literal(value.codes[0]) if usable else None
        if not self.labels:
            return self._spelt(value)
        if is_numeral(value):
            return self._numbered(value)
        found = self._spelt(value)
        if codes := self.codes_of(value):  # A label first, or "Yes" would be the code 1.
            return self._literal(codes[0]) if self._is_numeric else found
        return self._numbered(label_of(value)) if found is None else found

    def position(self, value: Any, what: str) -> int:
        if (found := self.find(value)) is None:
            raise InputError(f"{what} is {value!r}, which is not one of {self.shown()}.")
        return found

    def shown(self) -> str:
        """The levels, for a message."""
        pairs = [f"{code} = {label}" for code, label in self.labels]
        return listing(self.levels or ()) + (f" (labelled {listing(pairs)})" if pairs else "")

    def codes_of(self, label: Any) -> list[Any]:
        return [code for code, text in self.labels if key_of(text) == key_of(label)]

    def of_labels(self) -> "Coding":
        """A coding whose levels are this one's value labels."""
        return Coding(tuple(label for _, label in self.labels), labels=self.labels)

    def numbers(self) -> list[float] | None:
        """Each level as a number (its code, or else itself), or None if any level has none."""
        keys = []
        for level in self.levels or ():
            codes = self.codes_of(level) if isinstance(level, str) else []
            if len(codes) > 1 or self._is_ambiguous(level):
                return None
            keys.append(key_of(codes[0] if codes else level))
        return keys if all(isinstance(key, float) for key in keys) else None  # type: ignore[return-value]

    def truths(self) -> list[float] | None:
        """1 or 0 for each level, if all mean yes or no. Codes of 0 and 1 outrank the labels."""
        return truth_of(self.numbers() or [None]) or truth_of(self.levels or [None])

    @property
    def _is_numeric(self) -> bool:
        return not any(isinstance(level, str) for level in self.levels or ())

    def _is_ambiguous(self, value: Any) -> bool:
        """Whether a number is one level's label and not its code, as after Stata's encode."""
        codes = self.codes_of(value) if is_numeral(value) else []
        return any(key_of(c) != key_of(value) for c in codes if is_numeral(self._label(c)))

    def _label(self, code: Any) -> str | None:
        return next((label for each, label in self.labels if key_of(each) == key_of(code)), None)

    def _numbered(self, value: Any) -> int | None:
        """The position of the level with this code. Here 1 is the code 1, never the word "Yes"."""
        literal, label = self._literal(value), self._label(value)
        if label is None or (literal is not None and isinstance(value, str)):
            return literal
        if literal is not None and self._is_ambiguous(value):
            raise InputError(
                f"{value!r} is both a label and the code of the label {label!r}. Give the label "
                "that you mean, in quotes."
            )
        if len(codes := self.codes_of(label)) > 1 and literal is None:
            raise InputError(
                f"The codes {listing(codes)} share the label {label!r}, and are one level. Name "
                "it by its label."
            )
        return self._spelt(label) if literal is None else literal

    def _literal(self, number: Any) -> int | None:
        found = self._spelt(number)
        return found if found is not None and is_numeral((self.levels or ())[found]) else None

    def _spelt(self, value: Any) -> int | None:
        by_spelling, by_key = self._index
        if isinstance(value, str | Integral) and spelling(value) in by_spelling:
            return by_spelling[spelling(value)]
        matches = by_key.get(key_of(value), [])
        if len(matches) > 1:
            rivals = " or ".join(repr((self.levels or ())[k]) for k in matches)
            raise InputError(f"{label_of(value)!r} could be {rivals}. Spell it so, as text.")
        return matches[0] if matches else None

    @cached_property
    def _index(self) -> tuple[dict[str, int], dict[Any, list[int]]]:
        by_key = defaultdict(list)
        for position, level in enumerate(self.levels or ()):
            if key_of(level) is not None:
                by_key[key_of(level)].append(position)
        return {spelling(level): k for k, level in enumerate(self.levels or ())}, dict(by_key)
