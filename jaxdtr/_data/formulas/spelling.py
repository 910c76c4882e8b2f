"""The user's text, in the habits of R, Stata or pandas, respelt with every column in backticks."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from jaxdtr._common.checks import suggestion
from jaxdtr._common.errors import InputError
from jaxdtr._common.limits import MOST_FORMULA_CHARACTERS
from jaxdtr._data.columns.table import Table
from jaxdtr._data.formulas.transforms import TRANSFORMS

ELEMENTWISE = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
FUNCTIONS = (*ELEMENTWISE, "I", "C", *TRANSFORMS, "is.na", "c", "inlist", "inrange")
QUOTED = r""""[^"]*"|'[^']*'|`[^`]+`"""

_SYNONYMS = {
    "factor": "C",
    "as.factor": "C",
    "missing": "is.na",
    "mi": "is.na",
    "ln": "log",
    "pmin": "minimum",
    "pmax": "maximum",
}
_INSTEAD = {"relevel": "C(x, reference='b')", "ns": "cr(x, df=3)", "ifelse": "I(condition)"}
_KEYWORD = r"(?:and|or|not|in|if|else|for|is|True|False)(?![\w.])"
_TOKEN = re.compile(
    rf"""(?P<other>"[^"]*"|'[^']*'|%in%|%/?%|[!~<>=]=|{_KEYWORD})
    |(?P<number>\d+\.?\d*(?:[eE][-+]?\d+)?(?![\w.]))
    |`(?P<quoted>[^`]+)`
    |(?P<option>,\s*\w+\s*=(?![=<>]))
    |(?P<bare>\w[\w.]*(?:[ ]+(?!{_KEYWORD})\w[\w.]*)*)(?P<call>\s*\()?
    |(?P<equals>=[<>]?)""",
    re.VERBOSE,
)


def respell(text: str, table: Table | None) -> str:
    """The text with each column in backticks. With no `table`, names are taken as they stand."""
    if not isinstance(text, str):
        raise InputError(f"A formula must be text, not {text!r}.")
    if len(text) > MOST_FORMULA_CHARACTERS:
        raise InputError(f"A formula may have {MOST_FORMULA_CHARACTERS:,} characters at most.")

    def replace(match: re.Match[str]) -> str:
        if match["equals"]:
            wanted = {"=": "==", "=<": "<=", "=>": ">="}[match["equals"]]
            raise InputError(f"In {text!r}, write {wanted} to compare, not {match['equals']}.")
        if match["call"]:
            return _function(match["bare"]) + "("
        if not (name := match["quoted"] or match["bare"]):
            return match[0]
        if match["bare"] and (table is None or name not in table.headers):
            if name in ("TRUE", "FALSE"):
                return name.capitalize()
            if re.fullmatch(r"\d+L", name):  # R's integers
                return name[:-1]
        return f"`{name if table is None else table.name(name)}`"

    return _TOKEN.sub(replace, re.sub(r"[\r\n\t]", " ", text)).strip()


def _function(written: str) -> str:
    name = written.removeprefix("np.")
    if (name := _SYNONYMS.get(name, name)) in FUNCTIONS:
        return name
    hint = f" Write {_INSTEAD[name]}." if name in _INSTEAD else suggestion(name, FUNCTIONS)
    raise InputError(
        f"A formula cannot call {name!r}.{hint} The functions are {', '.join(FUNCTIONS)}. Put a "
        "column name that has brackets or other symbols in backticks."
    )


@contextmanager
def asking_for_backticks(text: str, table: Table | None) -> Iterator[None]:
    """Ask for backticks round a header, if it also reads as arithmetic or if parsing fails."""
    bare = _bare_headers(text, table) if table is not None and isinstance(text, str) else []
    for header in bare:
        if re.search(r"[-+/]", header) and not re.search(r"""[()'"]""", header):
            raise InputError(
                f"In {text!r}, {header} could be a column or arithmetic. For the column, put it "
                f"in backticks: `{header}`. For arithmetic, space it differently."
            )
    try:
        yield
    except InputError as error:
        if not bare:
            raise
        raise InputError(f"In {text!r}, put the name in backticks: `{bare[0]}`.") from error


def _bare_headers(text: str, table: Table) -> list[str]:
    """The headers that are in the text without quotes, and would not be read as one name."""
    headers = []
    for header in (header.strip() for header in table.headers):
        token = _TOKEN.fullmatch(header)
        is_one_name = token is not None and token["bare"] and not token["call"]
        if is_one_name or not any(map(str.isalpha, header)):
            continue
        pattern = rf"(?<![\w.])({re.escape(header)})(?![\w.])|{QUOTED}"
        if any(match[1] for match in re.finditer(pattern, text, re.IGNORECASE)):
            headers.append(header)
    return sorted(headers, key=len, reverse=True)
