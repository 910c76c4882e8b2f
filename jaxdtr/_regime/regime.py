"""A fitted regime, without the patients it was fitted to."""

import copy
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from jaxdtr._columns import MissingValues, Table, blank, label_of
from jaxdtr._data import check_finite, complete_rows, read_columns
from jaxdtr._display import Document, Printable
from jaxdtr._errors import InputError, warn
from jaxdtr._files import PathLike
from jaxdtr._fitting import TidyColumns, coefficient_table, standard_errors, wald
from jaxdtr._options import whole_number
from jaxdtr._readers import frame_of
from jaxdtr._regime import storage
from jaxdtr._regime.decisions import arm_effects, half_difference, leading_pair
from jaxdtr._regime.sections import stage_sections
from jaxdtr._regime.state import RegimeState
from jaxdtr._regime.words import rule_in_words


class Regime(Printable):
    """Estimated decision rules, as `load` returns them. Every `Fit` is one too.

    Attributes
    ----------
    n_obs : int
        The number of patients used.
    loglik : float
        The maximised log-likelihood, without any penalty. NaN for an estimating function.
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
        """The misclassification rates: estimate, std_error, conf_low and conf_high (95%).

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
        layout = self._state.layout
        table = coefficient_table(layout, self._wald(0.95), layout.extras)
        return table.drop(columns="stage").rename(columns={"component": "parameter"})

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """Every stage's coefficients, with Wald intervals.

        Parameters
        ----------
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        DataFrame
            stage, component (``"treatment_free"`` or ``"blip"``), term, estimate, std_error,
            conf_low, conf_high, p_value. A blip is half the log odds ratio of the +1 arm against
            the -1 arm; with more arms, that arm's logit minus the mean over arms.
        """
        return coefficient_table(self._state.layout, self._wald(level))

    def rules(self) -> list[str]:
        """Each stage's rule in words."""
        state = self._state
        return [
            rule_in_words(state.recipe, index, state.blip(index)[0], state.direction)
            for index in range(len(state.recipe.stages))
        ]

    def recommend(
        self, data: Any, stage: int | None = None, *, level: float = 0.95
    ) -> pd.DataFrame:
        """The best treatment for each patient at one stage.

        Parameters
        ----------
        data : DataFrame or path
            Needs only the stage's tailoring variables. If it also has the columns of
            ``eligible=``, the ineligible get no recommendation.
        stage : int, optional
            From 1. It may be left out when there is only one.
        level : float, default 0.95
            The confidence level.

        Returns
        -------
        DataFrame
            With the index of `data`: treatment, in the user's own labels, and the blip with its
            conf_low and conf_high. With three or more arms the blip compares the treatment with
            the added column runner_up. Rows with a missing value are NaN, with a warning. If the
            fit had ``patient=`` and `data` has that column, it comes first.
        """
        state, table = self._state, self._table(data)
        index, recipe = self._stage_index(stage), state.recipe
        terms, condition, arms = (
            recipe.stages[index].blip,
            recipe.stages[index].eligible,
            recipe.arms(index),
        )
        knows_who = condition is not None and all(name in table for name in condition.columns)
        flags = condition.columns if condition and knows_who else []
        columns = read_columns(recipe, table, [*terms.columns, *flags])
        eligible = np.ones(len(table.frame)) * (
            recipe.eligible(index, columns, np) if knows_who else 1
        )
        needs = [
            *((n, eligible == 1) for n in terms.required),
            *((n, np.isnan(eligible)) for n in flags),
        ]
        rows = complete_rows(needs, columns, len(eligible), "recommendation") & (eligible == 1)
        tailoring = terms.matrix(columns, recipe.codings, rows, np)
        check_finite(tailoring, terms.names, table.frame.index)
        blip, covariance = state.blip(index)
        pair = leading_pair(tailoring, blip, state.direction)
        compared = pair if len(arms) > 2 else np.outer([1, 0], np.ones(len(rows), int))
        effect = wald(*half_difference(tailoring, blip, covariance, compared), level)
        labels = pd.Series(arms).to_numpy()
        result = {"treatment": labels[pair[0]], "blip": effect["estimate"]}
        result |= {name: effect[name] for name in ("conf_low", "conf_high")}
        result |= {"runner_up": labels[pair[1]]} if len(arms) > 2 else {}
        advice = pd.DataFrame(result).where(pd.Series(rows), axis=0).set_axis(table.frame.index)
        if (patient := state.settings.get("patient")) and patient in table:
            advice.insert(0, patient, table[patient].array, allow_duplicates=True)
        return advice

    def predict(self, data: Any, stage: int | None = None, *, treatment: Any = None) -> pd.Series:
        """The probability that the true outcome is 1.

        Parameters
        ----------
        data : DataFrame or path
            With the columns of that stage's formulas.
        stage : int, optional
            The default is the last. At an earlier stage, the later treatments are the best ones.
        treatment : optional
            An arm to give everyone at this stage, or ``"recommended"``. The default is the
            treatment in `data`.

        Returns
        -------
        Series
            With the index of `data`. Rows with a missing value are NaN, with a warning.
        """
        state, table = self._state, self._table(data)
        index, recipe = (
            self._stage_index(len(state.recipe.stages) if stage is None else stage),
            state.recipe,
        )
        name, arms, size = recipe.stages[index].treatment, recipe.arms(index), len(table.frame)
        wanted = [c for c in recipe.columns_used(index) if c != name or treatment is None]
        columns = {name: np.zeros(size)} | read_columns(recipe, table, wanted)
        needs = recipe.needs(index, columns, np.ones(size, bool), np)
        rows = complete_rows(needs, columns, size, "prediction")
        matrices = recipe.matrices(index, columns, rows, np)
        check_finite(matrices.design(np), recipe.design_names(index), table.frame.index)
        effects = arm_effects(matrices.tailoring, state.blip(index)[0])
        if treatment == "recommended":
            chosen = np.argmax(state.direction * effects, axis=1)
        elif treatment is None:
            chosen = np.minimum(np.nan_to_num(columns[name]).astype(int), len(arms) - 1)
        else:
            chosen = np.full(size, recipe.arm(index, treatment, "treatment"))
        free = state.values[state.layout.where(index + 1, "treatment_free")]
        linear = matrices.treatment_free @ free + effects[np.arange(size), chosen]
        probability = np.where(rows, self._probability(linear, index), np.nan)
        return pd.Series(probability, table.frame.index, name="probability")

    def save(self, path: PathLike) -> None:
        """Write the regime as versioned JSON, for `load`. It holds no patient's row."""
        storage.write(path, self._state, self.rates)

    @property
    def _exact_categories(self) -> list[str]:
        """The columns with a level, such as "NA" or "1.10", that plain reading would lose."""
        return [
            name
            for name, coding in self._state.recipe.codings.items()
            if any(
                isinstance(level, str) and label_of(level) != level for level in coding.levels or ()
            )
        ]

    def _table(self, data: Any) -> Table:
        settings = self._state.settings
        missing = MissingValues.parse(settings.get("missing_values"))
        return Table(
            blank(frame_of(data, self._exact_categories), missing, spare=settings.get("patient"))
        )

    def _wald(self, level: float) -> TidyColumns:
        return wald(self._state.values, standard_errors(self._state.covariance), level)

    def _stage_index(self, stage: int | None) -> int:
        count = len(self._state.recipe.stages)
        if stage is None and count > 1:
            raise InputError(f"This regime has {count} stages. Say which with stage= (--stage).")
        return whole_number("stage", 1 if stage is None else stage, least=1, most=count) - 1

    def _probability(self, linear: np.ndarray, index: int) -> np.ndarray:
        state = self._state
        is_last = index == len(state.recipe.stages) - 1
        fractional = state.settings["pseudo_outcome"] == "probability" and not is_last
        return expit(linear) if state.is_logistic or fractional else self._own_link(linear)

    def _own_link(self, linear: np.ndarray) -> np.ndarray:
        raise InputError(
            "This regime's estimator has its own link function, and code is never saved. "
            "recommend works; for probabilities, use the original fit."
        )

    def _document(self) -> Document:
        title = f"Regime from the {self._state.settings['method']} method, {self.n_obs:,} patients"
        return Document(
            title, stage_sections(self.tidy(), self.rules(), self._state.recipe, lambda _: ())
        )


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
    for expression in state.recipe.expressions:
        if expression.was_misread(state.recipe.codings):
            warn(
                f"This regime is from jaxdtr 1.0.0, which misread {expression.name}: it applied "
                "& | ~ before comparisons, and took a treatment as -1/+1 beside other columns. It "
                "still advises as it did. Fit it again to get what you meant."
            )
    return Regime(state, rates)
