"""jaxdtr demo."""

import click

import jaxdtr as dtr


@click.command()
def demo() -> None:
    """Analyse the NHEFS smoking data, then a simulated two-stage study."""
    _nhefs()
    click.echo("\n")
    _simulated()


def _nhefs() -> None:
    from jaxdtr._cli.paper.tables import NHEFS_STAGE
    from jaxdtr._results.display.document import Document, Section

    everyone = dtr.datasets.nhefs()
    data, gamma10, replicates = everyone.dropna(), 0.075, 2000
    introduction = [
        f"{len(data):,} smokers ({len(everyone) - len(data)} more lack blood pressure or "
        "cholesterol). Quitting is self-reported and unverified. The treatment is recreational "
        "exercise: +1 for moderate or much, -1 for little or none.",
        f"The correction assumes that {gamma10:.1%} of those still smoking said they had quit "
        "(gamma10), and that nobody who quit denied it.",
    ]
    click.echo(Document("1. Real data: NHEFS", [Section("", introduction)]).text() + "\n")
    fits = {
        "naive": dtr.fit(data, NHEFS_STAGE, surrogate="qsmk", method="naive"),
        "corrected": dtr.fit(data, NHEFS_STAGE, surrogate="qsmk", rates=dtr.Rates(gamma10, 0)),
    }
    boots = {name: fit.bootstrap(replicates, seed=1, progress=True) for name, fit in fits.items()}
    table = dtr.compare(boots)
    advice = [fit.recommend(data)["treatment"] for fit in fits.values()]
    failed = sum(boot.failures.sum() for boot in boots.values())
    rules = [f"{name.capitalize()}: {fit.rules()[0]}" for name, fit in fits.items()]
    caveat = (
        "This is the paper's model. Its diabetes code 2 means missing, so that term mostly "
        "measures missingness; the NHEFS notebook codes it properly."
    )
    title = f"Blips, with 95% intervals from {replicates:,} bootstrap replicates ({failed} failed)"
    difference = f"They differ for {(advice[0] != advice[1]).mean():.1%} of people."
    sections = [
        Section(title, [table.drop(columns="stage")]),
        Section("The rule", [*rules, difference, caveat]),
    ]
    click.echo(Document("", sections).text())


def _simulated() -> None:
    from jaxdtr._results.display.document import Document, Section

    scenario = dtr.scenarios.two_stage(2000, validation_ratio=0.3, gamma10=0.2, gamma01=0.2)
    data = scenario.sample(seed=1)
    fits = {
        name: dtr.fit(data, scenario.stages, surrogate="y_star", outcome="y", method=method)
        for name, method in (("naive", "naive"), ("corrected", "mle"))
    }
    table = dtr.compare(fits)
    truth = scenario.truth(scenario.parameters)  # type: ignore[operator, misc]
    keys = zip(table["stage"], table["term"], strict=True)
    table.insert(2, "truth", [truth[key] for key in keys])
    rates = fits["corrected"].rates.rename_axis("rate").reset_index()
    rates.insert(1, "truth", [scenario.parameters[name] for name in rates["rate"]])
    introduction = "2,000 patients, two decisions; 20% of outcomes misreported, and 30% verified."
    rules = [f"Stage {number}: {rule}" for number, rule in enumerate(fits["corrected"].rules(), 1)]
    sections = [
        Section("", [introduction]),
        Section("Blips, with 95% sandwich intervals", [table]),
        Section("Misclassification rates", [rates]),
        Section("The corrected regime", rules),
        Section("Next", ["Analyse your own file: jaxdtr fit --help"]),
    ]
    click.echo(Document("2. A simulated two-stage study, beside its truth", sections).text())
