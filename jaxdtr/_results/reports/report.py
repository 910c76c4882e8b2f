"""The whole report: a page for a clinician, then the statistician's detail."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from jaxdtr._common.notes import Note, collected_warnings
from jaxdtr._fit.solving import SolvedAnalysis
from jaxdtr._inference.counts import path_table
from jaxdtr._model.words import PlainWords
from jaxdtr._results.display.document import Document, Section
from jaxdtr._results.reports import detail, front_page
from jaxdtr._results.reports.conclusion import conclusion
from jaxdtr._results.reports.findings import main_effects, regime_values, stage_effects
from jaxdtr._results.reports.flow import patient_flow
from jaxdtr._results.reports.methods import methods_paragraph


class Contents(NamedTuple):
    """What a fit hands to its report. `further` has the sections of other analyses of its data."""

    title: str
    data_name: str
    summary: Document
    rules: Sequence[str]
    rates: pd.DataFrame
    cautions: Sequence[Note]
    coefficients: Section
    further: Sequence[Section]
    bootstrap_seed: int | None
    propensity: Any
    words: PlainWords


def report_page(solved: SolvedAnalysis, contents: Contents) -> str:
    analysis, words = solved.analysis, contents.words
    with collected_warnings() as noticed:
        effects, values = stage_effects(solved), regime_values(solved, contents.propensity, words)
        main = main_effects(solved, values, contents.propensity)
        sections = [
            Section("Methods", [methods_paragraph(solved, values, contents.propensity)]),
            detail.baseline_section(analysis, words),
            Section("Paths through the study", [path_table(analysis)]),
            detail.effects_section(main, solved.level, is_as_assigned=True),
            detail.values_section(solved, values),
            detail.effects_section(effects, solved.level, is_as_assigned=False),
            *contents.summary.sections,
            detail.comparison_section(solved),
            *contents.further,
            detail.diagnostics_section(solved),
            contents.coefficients,
            detail.record_section(solved, contents.bootstrap_seed),
        ]
    notes = [*contents.cautions, *noticed]
    for section in sections:
        prefix = f"{section.heading}: " * any(section is each for each in contents.further)
        notes += [replace(note, finding=prefix + note.finding) for note in _cautions_in(section)]
    cautions = list({note.finding: replace(note, advice="") for note in notes}.values())
    caveats = front_page.cautions_section(analysis, cautions, words)
    front = [
        front_page.heading_section(solved, contents.data_name, words),
        conclusion(solved, main, effects, values, words),
        *[caveats] * bool(cautions),  # Early, so that they stay on the first page.
        front_page.value_section(values),
        front_page.rule_section(solved, contents.rules, words),
        Section("Patients", [patient_flow(analysis, words)]),
        front_page.accuracy_section(solved, contents.rates, words),
        *[caveats] * (not cautions),
    ]
    later = Document(f"Detail: {contents.summary.title}", list(map(_without_advice, sections)))
    return Document(contents.title, front).page(later)


def _cautions_in(section: Section) -> Iterator[Note]:
    for item in section.items:
        if isinstance(item, Section):
            yield from _cautions_in(item)
        elif isinstance(item, Note) and item.severity:
            yield item


def _without_advice(section: Section) -> Section:
    items = [replace(item, advice="") if isinstance(item, Note) else item for item in section.items]
    return Section(section.heading, items)
