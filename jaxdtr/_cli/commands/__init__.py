"""The commands, one to a module."""

from jaxdtr._cli.commands.bias_analysis import bias_analysis
from jaxdtr._cli.commands.demo import demo
from jaxdtr._cli.commands.fit import fit
from jaxdtr._cli.commands.plan import plan
from jaxdtr._cli.commands.recommend import recommend
from jaxdtr._cli.commands.reproduce import reproduce
from jaxdtr._cli.commands.sensitivity import sensitivity
from jaxdtr._cli.commands.simulate import simulate
from jaxdtr._cli.commands.verify_next import verify_next

COMMANDS = [
    demo,
    fit,
    recommend,
    sensitivity,
    bias_analysis,
    plan,
    verify_next,
    simulate,
    reproduce,
]
