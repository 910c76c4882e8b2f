"""Whatever the latest release's manual names can still be called as the manual shows.

A line of names.txt has a name in the reference, its arguments in order, and then with = those that
only a keyword can give. A line of flags.txt has a command, one of its flags, and any choices.
"""

import inspect
from operator import attrgetter
from pathlib import Path

import jaxdtr as dtr
from jaxdtr._cli.main import main


def documented(name):
    return [line.split() for line in Path(__file__).with_name(name).read_text().splitlines()]


def refusal(thing, arguments):
    """Why a call that gives these arguments, by place or by keyword, would not reach them."""
    signature = inspect.signature(thing)
    own = {"self": None} if "self" in signature.parameters else {}
    ordered = [name for name in arguments if not name.endswith("=")]
    try:
        signature.bind(**own, **{name.rstrip("="): None for name in arguments})
        reached = list(signature.bind_partial(*own, *ordered).arguments)
    except TypeError as error:
        return str(error)
    return None if reached == [*own, *ordered] else f"the order is now {reached}"


def test_every_documented_name_takes_its_documented_arguments():
    found = [(attrgetter(name)(dtr), arguments) for name, *arguments in documented("names.txt")]
    assert len(found) > 150
    assert {thing: why for thing, given in found if given and (why := refusal(thing, given))} == {}


def test_a_call_that_would_break_is_found():
    assert refusal(lambda a, b=0, *, c=0, new=0: 0, ["a", "b", "c="]) is None
    for changed in (lambda b, a, c: 0, lambda a, b: 0, lambda a, *, b, c: 0, lambda a, b, c, d: 0):
        assert refusal(changed, ["a", "b", "c="])


def test_every_documented_flag_takes_its_documented_choices():
    for command, flag, *choices in documented("flags.txt"):
        options = main.commands[command].params
        (option,) = [each for each in options if flag in (*each.opts, *each.secondary_opts)]
        for choice in choices:
            option.type.convert(choice, option, None)
