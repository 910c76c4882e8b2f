"""A command's help, with its flags in groups and the common ones first."""

import click

_COMMON = "Common options"
_GROUPS = {
    _COMMON: "stage surrogate outcome good_outcome report save table output config",
    "Misclassification": "method gamma10 gamma01 specificity sensitivity known_gamma10 "
    "known_gamma01 external separate_rates from_surrogate validation_chance "
    "known_validation_chance",
    "The trial's design": "eligible options settled treated dropout missing weights cluster",
    "The model": "learning propensity known_propensity penalty pseudo_outcome covariance",
    "Intervals": "level bootstrap interval adaptive seed checkpoint progress",
    "Tables": "format by at_stage regime fixed_regimes estimator folds parameter against",
    "Plots and the report": "plot plot_rule plot_diagnostics plot_contour plot_zip term title "
    "data_name try_gamma10 try_gamma01",
    "Reading the file": "positive patient visit missing_value category sheet header_row encoding "
    "delimiter decimal",
}


class GroupedHelp(click.Command):
    """A flag that no group names is the command's own, and so a common one."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        records = {str(each.name): each.get_help_record(ctx) for each in options}
        groups = {title: names.split() for title, names in _GROUPS.items()}
        named = {name for names in groups.values() for name in names}
        groups[_COMMON] += [name for name in records if name not in named]
        for title, names in groups.items():
            if rows := [record for name in names if (record := records.get(name))]:
                with formatter.section(title):
                    formatter.write_dl(rows, col_max=26)
        if hidden := [str(each.name) for each in options if each.hidden]:
            with formatter.section("Rare options, for a TOML file"):
                formatter.write_text(f"{', '.join(hidden)}: as in the library.")
