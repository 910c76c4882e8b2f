"""A fitted regime, without the patients it was fitted to."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxdtr._common.checks import whole_number
from jaxdtr._common.errors import InputError
from jaxdtr._common.files import PathLike
from jaxdtr._common.notes import warn
from jaxdtr._common.refusals import accepted_codes, assumptions
from jaxdtr._data.columns.table import MissingValues, Table, blank
from jaxdtr._data.columns.values import label_of
from jaxdtr._data.readers.files import frame_of
from jaxdtr._fit.intervals import (
    TidyColumns,
    blips_to_show,
    coefficient_table,
    standard_errors,
    stretched,
    wald,
    with_scale,
)
from jaxdtr._model.estimators.registry import DEFAULT_LEARNER, learner_for, look_of
from jaxdtr._model.matrices.eligibility import choosing, history_needs
from jaxdtr._model.matrices.rank import check_finite
from jaxdtr._model.matrices.spec import ArmTable
from jaxdtr._model.options.estimator import Learner
from jaxdtr._model.words import AS_TYPED, Words
from jaxdtr._results.display.canvas import Look
from jaxdtr._results.display.document import Document, Printable, Section
from jaxdtr._results.regime import storage
from jaxdtr._results.regime.new_patients import NewPatients
from jaxdtr._results.regime.storage import RegimeState
from jaxdtr._results.regime.words import rule_in_words

_STEP = 1e-5


class Regime(Printable):
    """Estimated decision rules, as `load` returns them. Every `Fit` is one too.

    Attributes
    ----------
    n_obs : int
        The number of patients in the last stage's fit.
    loglik : float
        The maximised log-likelihood, without any penalty. NaN for an estimating function, the
        design-based method, G-estimation and a `Method`.
    """

    def __init__(self, state: RegimeState, rates: pd.DataFrame | None = None) -> None:
        self._state, self._rates = state, rates
        self.n_obs, self.loglik = state.n_obs, state.loglik

    @property
    def settings(self) -> dict[str, Any]:
        """The options of the fit, as plain values."""
        return copy.deepcopy(self._state.settings)

    @property
    def rates(self) -> pd.DataFrame:
        """The misclassification rates, with estimate, std_error, conf_low and conf_high (95%).

        A rate that differs between patients is given as their mean.
        """
        assert self._rates is not None
        return self._rates.copy()

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of all estimates, labelled like ``stage2.blip.z2`` and ``gamma10``."""
        layout = self._state.layout
        kept, labels = layout.estimated, layout.labels(layout.estimated)
        return pd.DataFrame(self._state.covariance[np.ix_(kept, kept)], labels, labels)

    @property
    def extra_parameters(self) -> pd.DataFrame:
        """The coefficients of rate formulas, and an `Estimator`'s own parameters."""
        return self._extras(0.95)

    def _extras(self, level: float) -> pd.DataFrame:
        layout = self._state.layout
        table = coefficient_table(layout, self._wald(level), layout.extras)
        return table.drop(columns="stage").rename(columns={"component": "parameter"})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Every stage's coefficients, with intervals. They are Wald's unless a note says not.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        DataFrame
            stage, component (``"treatment_free"`` or ``"blip"``), term, estimate, std_error,
            conf_low, conf_high, p_value. A blip is half the log odds ratio of the +1 arm against
            the -1 arm; with more arms, that arm's logit minus the mean over arms. After
            G-estimation, risks take the place of logits, and the added column scale says so.
            After imputation, missing_information is the fraction of it that the gaps cost.
        """
        columns, fractions = self._wald(level), self._state.missing_information
        columns |= {} if fractions is None else {"missing_information": fractions}
        return coefficient_table(self._state.layout, columns)

    def rules(self, *, formula: bool = False) -> list[str]:
        """Each stage's rule in words.

        Parameters
        ----------
        formula : bool, default False
            Give the blip's own formula. By default the rule is solved for thresholds and
            categories in the columns' own units, wherever that is simpler.

        Returns
        -------
        list of str
        """
        return self._rules(lambda index: () if formula else self._wording(index), AS_TYPED)

    def _rules(self, wording: Callable[[int], Sequence[str | None]], words: Words) -> list[str]:
        state, rules = self._state, []
        for index in range(len(state.spec.stages)):
            if callable(blip := self._rule(index)):
                rules.append(f"That of the method {state.settings['method']}; see recommend.")
                continue
            plain = wording(index)
            text = rule_in_words(state.spec, index, blip, state.direction, plain, words)
            has_numbers = state.layout.is_risk_difference and not (plain and all(plain))
            rules.append(text + f" Effects are {state.layout.on_scale}." * has_numbers)
        return rules

    def recommend(
        self,
        data: Any,
        stage: int | None = None,
        *,
        level: float = 0.95,
        accept: Collection[str] | str = (),
    ) -> pd.DataFrame:
        """The best treatment for each patient at one stage.

        Parameters
        ----------
        data : DataFrame or path
            Needs only the stage's tailoring variables, and the columns of any ``options=``. If it
            has those of ``eligible=`` or ``settled=``, such patients get no recommendation.
        stage : int, optional
            From 1. It may be left out when there is only one.
        level : float, default 0.95
            The confidence level.
        accept : str or list of str, optional
            With ``"far_patient"``, a patient far outside the study's range is advised too.

        Returns
        -------
        DataFrame
            With the index of `data`: treatment, in the user's own labels, and the blip with its
            conf_low and conf_high. With more arms, or options, the blip compares the treatment with
            the added column runner_up. Rows with a missing value are NaN, with a warning. If the
            fit had ``patient=`` and `data` has that column, it comes first. After G-estimation,
            the column scale says that the blip is half a risk difference. A patient far outside
            the study's range gets no advice, and a warning says why.

            After imputation, a patient who lacks a tailoring variable gets the mean blip of those
            like them, so give all their history. The column to_measure names what they lack.
        """
        state, table, index = self._state, self._table(data), self._stage_index(stage)
        spec, stage_spec, arms = state.spec, state.spec.stages[index], state.spec.arms(index)
        grouping = [name for g in stage_spec.groups if g.condition for name in g.condition.columns]
        new = NewPatients(spec, index, table, [*stage_spec.blip.columns, *grouping])
        eligibility = new.eligibilities[index]
        has_choice = choosing(stage_spec, eligibility)
        history = (
            state.histories[index] if state.histories and state.histories[index].moments else None
        )
        needs = [(name, has_choice) for name in stage_spec.blip.required if not history]
        rows = new.complete([*needs, *eligibility.unknown], "recommendation") & eligibility.eligible
        terms, lacking = new.expected_terms(history, rows & has_choice) if history else (None, "")
        offer = spec.arm_table(index, new.columns, rows, np, terms)
        names = [stage_spec.blip.names[k] for _, group in stage_spec.choices for k in group.terms]
        check_finite(offer.tailoring, names, table.frame.index)
        rows &= ~self._withheld(new, stage_spec.blip.columns, rows & has_choice, "advice", accept)
        blip, covariance = state.blip(index)
        pair = offer.leading_pair(rule := self._rule(index), state.direction)
        is_pair = len(arms) == 2 and not stage_spec.has_options
        compared = np.outer([1, 0], np.ones(len(rows), int)) if is_pair else pair
        df = state.stage_df[index]
        effect = wald(*offer.half_difference(blip, covariance, compared), level, df)
        if callable(rule):  # The coefficients' intervals are not about it.
            first, second = np.take_along_axis(offer.effects(rule).T, compared, axis=0)
            effect = wald((first - second) / 2, np.full(len(rows), np.nan), level)
        labels = pd.Series(arms).to_numpy()
        result = {"blip": effect["estimate"]} | {k: effect[k] for k in ("conf_low", "conf_high")}
        result |= {} if is_pair else {"runner_up": labels[pair[1]]}
        advice = pd.DataFrame(result).where(pd.Series(rows & has_choice), axis=0)
        advice.insert(0, "treatment", pd.Series(labels[pair[0]]).where(rows))
        advice = advice.assign(to_measure=lacking) if state.histories else advice
        advice = with_scale(advice.set_axis(table.frame.index), state.layout)
        if (patient := state.settings.get("patient")) and patient in table:
            advice.insert(0, patient, table[patient].array, allow_duplicates=True)
        return advice

    def predict(
        self,
        data: Any,
        stage: int | None = None,
        *,
        treatment: Any = None,
        level: float | None = None,
        accept: Collection[str] | str = (),
    ) -> Any:
        """The probability that the true outcome is 1.

        Parameters
        ----------
        data : DataFrame or path
            With the columns of that stage's formulas.
        stage : int, optional
            The default is the last. At an earlier stage, the later treatments are those advised.
        treatment : optional
            An arm to give everyone at this stage, or ``"recommended"``. The default is the
            treatment in `data`.
        level : float, optional
            A confidence level, for intervals that carry every later stage's uncertainty.
        accept : str or list of str, optional
            As in `recommend`.

        Returns
        -------
        Series, or DataFrame
            With the index of `data`. A row with a missing value, or far outside the study, is NaN,
            with a warning. With a `level`, the columns are probability, std_error, conf_low and
            conf_high.
        """
        if not self._learner.equations.models_outcome:
            raise InputError(
                f"{self._learner.title} gives differences in risk, and no usable risk for one "
                "patient. Use recommend for each patient's blip, effects or value for mean risks, "
                "or Q-learning for predictions."
            )
        table, spec = self._table(data), self._state.spec
        index = self._stage_index(len(spec.stages) if stage is None else stage)
        stage_spec, name = spec.stages[index], spec.stages[index].treatment
        # The columns of settled= are optional. Those of eligible= are not: they pick the model.
        optional = {column for condition, _ in stage_spec.settled for column in condition.columns}
        wanted = [c for c in spec.columns_used(index) if c != name or treatment is None]
        required = [c for c in wanted if c not in optional or c in table]
        new = NewPatients(spec, index, table, required)
        eligibility, columns = new.eligibilities[index], {name: np.nan * new.everyone} | new.columns
        needs = [*history_needs(spec.stages, new.eligibilities, index, new.everyone)]
        if treatment is None:
            needs.append((name, eligibility.eligible))
        rows = new.complete(needs, "prediction")
        matrices = spec.matrices(index, columns, rows, np)
        offer = spec.arm_table(index, columns, rows, np)
        check_finite(matrices.design(np), spec.design_names(index), table.frame.index)
        chosen = self._arms_to_predict(index, offer, columns[name], treatment, table.frame.index)
        rows &= ~self._withheld(new, new.columns, rows & eligibility.eligible, "prediction", accept)
        design = np.hstack([matrices.treatment_free, offer.loadings(chosen)])
        result = pd.DataFrame(self._predictions(index, design, level), table.frame.index)
        result[~rows] = np.nan
        is_settled = eligibility.settled >= 0
        outcomes = eligibility.settled[is_settled]
        result[is_settled] = np.outer(outcomes, result.columns != "std_error")
        return result["probability"] if level is None else result

    def _withheld(
        self, new: NewPatients, names: Iterable[str], rows: np.ndarray, what: str, accept: Any
    ) -> np.ndarray:
        """Those of `rows` that lie far outside the study, unless the call or the fit accepts it."""
        fitted = self._state.settings.get("accept", ())
        is_accepted = "far_patient" in (*accepted_codes(accept), *fitted)
        return new.far_rows(self._state.ranges, names, rows, what, is_accepted) & (not is_accepted)

    def save(self, path: PathLike) -> None:
        """Write the regime as versioned JSON, for `load`. It holds no patient's row."""
        storage.write(path, self._state_to_save(), self.rates)

    @property
    def _look(self) -> Look:
        return look_of(self._state.settings)

    @property
    def _learner(self) -> Learner:
        return learner_for(self._state.settings.get("learning", DEFAULT_LEARNER))

    def _state_to_save(self) -> RegimeState:
        return self._state

    def _rule(self, index: int) -> Any:
        """A stage's blip coefficients, or the function that a user's method gave in their place."""
        return self._state.blip(index)[0]

    def _wording(self, index: int) -> tuple[str | None, ...]:
        return self._state.wording[index] if self._state.wording else ()

    @property
    def _exact_categories(self) -> list[str]:
        """The columns with a level, such as "NA" or "1.10", that plain reading would lose."""
        return [
            name
            for name, coding in self._state.spec.codings.items()
            if any(isinstance(v, str) and label_of(v) != v for v in coding.levels or ())
        ]

    def _table(self, data: Any) -> Table:
        settings = self._state.settings
        missing = MissingValues.parse(settings.get("missing_values"))
        frame = frame_of(data, self._exact_categories)
        return Table(blank(frame, missing.sparing(settings.get("patient"))))

    def _wald(self, level: float) -> TidyColumns:
        state = self._state
        errors = standard_errors(state.covariance)
        return stretched(state.values, errors, level, state.df, self._stretch(level))

    def _stretch(self, level: float) -> np.ndarray | None:
        return self._state.stretch  # that of 95%, since no data are at hand

    def _stage_index(self, stage: int | None) -> int:
        count = len(self._state.spec.stages)
        if stage is None and count > 1:
            raise InputError(f"This regime has {count} stages. Say which with stage= (--stage).")
        return whole_number("stage", 1 if stage is None else stage, least=1, most=count) - 1

    def _arms_to_predict(
        self, index: int, offer: ArmTable, given: np.ndarray, treatment: Any, labels: pd.Index
    ) -> np.ndarray:
        """Each patient's arm for a prediction, which must be one that they could have."""
        state, arms = self._state, self._state.spec.arms(index)
        if treatment == "recommended":
            return offer.best(self._rule(index), state.direction)
        if treatment is not None:
            given = np.full(len(given), state.spec.arm(index, treatment, "treatment"))
        chosen = np.minimum(np.nan_to_num(given).astype(int), len(arms) - 1)
        barred = offer.available.any(axis=1) & ~offer.available[np.arange(len(chosen)), chosen]
        if barred.any():
            row = int(np.argmax(barred))
            raise InputError(
                f"{arms[chosen[row]]!r} is not among the options of row {labels[row]} "
                f"({barred.sum():,} such row(s)). Predict for those who could have it."
            )
        return chosen

    def _predictions(self, index: int, design: np.ndarray, level: float | None) -> TidyColumns:
        """Probabilities, with any limits found on the linear scale so that they stay in [0, 1]."""
        linear = design @ self._probability_model(index)
        result = {"probability": self._probability(linear, index)}
        if level is None:
            return result
        positions = self._state.layout.where(index + 1)
        covariance = self._state.covariance[np.ix_(positions, positions)]
        if self._needs_risk_model(index) and not np.isnan(covariance).all():
            covariance = self._risk_model_covariance(index)
        error = np.sqrt(np.maximum(((design @ covariance) * design).sum(axis=1), 0))
        limits = wald(linear, error, level, self._state.stage_df[index])
        up, down = (self._probability(linear + step, index) for step in (_STEP, -_STEP))
        ends = np.sort([self._probability(limits[k], index) for k in ("conf_low", "conf_high")], 0)
        slope = np.abs(up - down) / (2 * _STEP)  # A custom link has no known derivative.
        return result | {"std_error": slope * error, "conf_low": ends[0], "conf_high": ends[1]}

    def _needs_risk_model(self, index: int) -> bool:
        """Whether a stage's coefficients model a mean logit, so that risks need a second model."""
        state = self._state
        return index < len(state.spec.stages) - 1 and state.settings["pseudo_outcome"] == "logit"

    def _risk_model_covariance(self, index: int) -> np.ndarray:
        kept = self._state.probability_covariances
        if not kept or np.isnan(kept[index]).any():
            raise InputError(
                f"This regime was saved without what intervals at stage {index + 1} need. Fit it "
                "again, or leave level= out."
            )
        return kept[index]

    def _probability_model(self, index: int) -> np.ndarray:
        state = self._state
        coefficients = state.values[state.layout.where(index + 1)]
        if not self._needs_risk_model(index):
            return coefficients
        if state.probability_models:
            return state.probability_models[index]
        warn(
            "This regime is from jaxdtr 1.0.0, so at an earlier stage it gives the expit of a mean "
            "logit, which is not the probability. Fit it again for that."
        )
        return coefficients

    def _probability(self, linear: np.ndarray, index: int) -> np.ndarray:
        state = self._state
        # Earlier stages' models of a probability are logistic, whatever the estimator's link.
        is_mean_logit = self._needs_risk_model(index) and not state.probability_models
        uses_link = index == len(state.spec.stages) - 1 or is_mean_logit
        return self._custom_link(linear) if uses_link and not state.is_logistic else expit(linear)

    def _custom_link(self, linear: np.ndarray) -> np.ndarray:
        raise InputError(
            "This regime's estimator has its own link function, and code is never saved. "
            "recommend works; for probabilities, use the original fit."
        )

    def _document(self) -> Document:
        state = self._state
        source = f"the {state.settings['method']} method"
        source += f" with {self._learner.title}" * (not self._learner.is_default)
        sections = stage_sections(self.tidy(), self.rules(), state, lambda _: ())
        sections.insert(0, choices_section(state.settings))
        if assumed := assumptions(state.settings.get("accept", ())):
            sections.append(Section("Notes", assumed))
        return Document(f"Regime from {source}, {self.n_obs:,} patients", sections)


def load(path: PathLike) -> Regime:
    """Read a regime written by ``fit.save``. Nothing in the file is run as code.

    Parameters
    ----------
    path : str or path
        The JSON file.

    Returns
    -------
    Regime
        It gives the same recommendations as the fit that was saved.

    Raises
    ------
    InputError
        If the file is damaged, or from a newer jaxdtr.
    """
    state, rates = storage.read(path)
    for expression in state.spec.expressions:
        if expression.was_misread(state.spec.codings):
            warn(
                f"This regime is from jaxdtr 1.0.0, which misread {expression.name}: it applied "
                "& | ~ before comparisons, and took a treatment as -1/+1 beside other columns. It "
                "still advises as it did. Fit it again to get what you meant."
            )
    return Regime(state, rates)


def choices_section(settings: Mapping[str, Any]) -> Section:
    """What ``method="auto"`` chose, from a fit's described settings."""
    nothing = ["Nothing. The study shows no need to depart from the plain estimator."]
    items = settings["chosen"] or nothing if "chosen" in settings else []
    return Section("Chosen for this study", items)


def stage_sections(
    tidy: pd.DataFrame,
    rules: Sequence[str],
    state: RegimeState,
    details: Callable[[int], Iterable[Any]],
) -> list[Section]:
    blips, spec, sections = blips_to_show(tidy), state.spec, []
    for index, stage in enumerate(spec.stages):
        table = blips[blips["stage"] == index + 1].drop(columns="stage")
        table = table.rename(columns={"term": "blip term"})
        items = [table, f"Rule: {rules[index]}", *details(index)]
        coding = _coding(spec.arms(index), stage.has_options)
        heading = f"Stage {index + 1}: {stage.treatment} ({coding})"
        sections.append(Section(f"{heading}, {state.layout.on_scale}", items))
    return sections


def _coding(arms: tuple[Any, ...], has_options: bool) -> str:
    if has_options:
        return "each arm against the mean of its group's"
    if len(arms) > 2:
        return "each arm against the mean of all"
    return "coded -1 and +1" if arms == (-1, 1) else f"+1 is {arms[1]}, -1 is {arms[0]}"
