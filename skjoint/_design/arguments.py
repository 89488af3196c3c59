"""The model that an estimator's arguments ask for, checked before any data are read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from skjoint._data.visits import Schema
from skjoint._design.associations.formula import RequestedTerm, read_formula
from skjoint._design.known import LIMITS
from skjoint._design.naming import REQUIRED, in_marker_order, split_names
from skjoint._formula.expressions import Expression
from skjoint._formula.parser import FormulaTerm, MixedFormula, parse
from skjoint._messages import check_choice, check_number, few, holding_warnings, warn
from skjoint._model.baselines import resolve_baseline
from skjoint._model.baselines.smooth import SmoothForm
from skjoint._model.families import DEFAULT_FAMILY, FAMILIES, WITH_OPTION

# In this formula alone, ``id`` stands for whatever the id column is called.
RANDOM_INTERCEPT = "~ 1 + (1 | id)"

# The association terms of each marker in one hazard.
MarkerTerms = tuple[tuple[RequestedTerm, ...], ...]


@dataclass(frozen=True)
class MarkerRequest:
    mean: MixedFormula
    dispersion: MixedFormula
    family: str
    label: str | None = None  # its key, if ``markers`` is a dict


@dataclass(frozen=True)
class Request:
    markers: list[MarkerRequest]
    survival: MixedFormula | dict[Any, MixedFormula]  # the dicts are by process
    associations: MarkerTerms | dict[Any, MarkerTerms]
    strata: list[str]
    cause_names: Any
    is_block: bool
    schema: Schema
    smooth: SmoothForm | None  # the baseline, unless it is Breslow's
    truncation: str
    penalty: dict[str, float | str]  # by block of the summary: a number or "auto"


def _per_marker(argument: str, value: Any, n_markers: int, lists: Any = (list, tuple)) -> list[Any]:
    if not isinstance(value, lists):
        return [value] * n_markers
    if len(value) != n_markers:
        raise ValueError(
            f"{argument} has {len(value)} entries for {n_markers} markers. Give one value for "
            "all, or a list with one entry per marker."
        )
    return list(value)


def _marker_terms(association: Any, names: list[str]) -> MarkerTerms:
    entries = in_marker_order("association", association, names)
    if not names and not isinstance(entries, list):
        read_formula(entries)  # nothing will use it, but a mistake in it is still one
    return tuple(map(read_formula, _per_marker("association", entries, len(names), list)))


def _associations(association: Any, names: list[str]) -> MarkerTerms | dict[Any, MarkerTerms]:
    """A dict is by marker if any key names one, and otherwise by process."""
    if isinstance(association, Mapping) and not any(key in names for key in association):
        return {key: _marker_terms(entry, names) for key, entry in association.items()}
    return _marker_terms(association, names)


def _entries(value: Any) -> list[Any]:
    return list(value.values()) if isinstance(value, dict) else [value]


def _warn_of_missing_main_effects(
    terms: list[RequestedTerm], hazards: list[MixedFormula], strata: list[str], time_col: str
) -> None:
    """Warn where value*drug would elsewhere bring a main effect that this model does not have."""
    crossed = {
        name for t in terms if t.is_crossed for f in t.modifier.factors for name in f.columns
    }
    present = [{name for factor in one.expressions for name in factor.columns} for one in hazards]
    if missing := sorted(crossed - set.intersection(*present, crossed) - {time_col, *strata}):
        warn(
            f"In association, * adds no main effect of {few(missing)}, and survival has none. Add "
            "it to survival, or write the interaction with : to go without."
        )


def _dispersions(argument: str, value: Any, families: list[str]) -> list[MixedFormula]:
    texts = _per_marker(argument, value, len(families))
    can_have = [FAMILIES[family].has_dispersion for family in families]
    formulas = []
    for text, family, allowed in zip(texts, families, can_have, strict=True):
        formula = parse("1" if text is None else text, argument, response=False)
        if text == RANDOM_INTERCEPT:
            formula = replace(formula, group=None)
        # One formula for all the markers means all those that have a dispersion.
        addressed = not (isinstance(value, str) and any(can_have))
        if not allowed and addressed and (formula.expressions or formula.random):
            raise ValueError(f"A {family!r} marker has no dispersion; give it None in {argument}.")
        formulas.append(formula if allowed else parse("0", argument, response=False))
    return formulas


def _check_option(formula: MixedFormula, family: str) -> None:
    option, needed = formula.option, FAMILIES[family].needs_option
    if option and family not in WITH_OPTION[option]:
        suited = " or ".join(map(repr, WITH_OPTION[option]))
        raise ValueError(
            f"{formula.text!r} has {option}(), which a {family!r} marker cannot take. Remove it, "
            f"or give that marker the family {suited}, by families= in GLMMJointModel."
        )
    if needed and not option:
        raise ValueError(
            f"A {family!r} marker needs its {needed}, but {formula.text!r} has none. Write "
            f"y | {needed}(n) ~, where n is a number or a column."
        )


def _survival(text: Any, time_col: str, smooth: SmoothForm | None) -> MixedFormula:
    with holding_warnings():  # the second reading gives them
        formula = parse("1" if text is None else text, "survival", response=False, random=False)
    # The baseline is the intercept, whether or not the formula removes it.
    formula = parse(f"{formula.text} + 1", "survival", response=False, random=False)
    if smooth and not smooth._is_flexible:
        return formula
    # It is also the main effect of time in sex:time, which leaves the contrasts between sexes.
    margins: dict[frozenset[Any], FormulaTerm] = {}
    for term in formula.fixed:
        of_time = tuple(factor for factor in term.factors if factor.columns == [time_col])
        if 0 < len(of_time) < len(term.factors):
            margins[frozenset(of_time)] = FormulaTerm(of_time, is_absorbed=True)
    terms = [term for term in formula.fixed if frozenset(term.factors) not in margins]
    terms = sorted([*margins.values(), *terms], key=lambda term: len(term.factors))
    return replace(formula, fixed=terms)


def _id_column(id_col: str | None, formulas: list[MixedFormula]) -> str:
    groups = list(dict.fromkeys([id_col, *(formula.group for formula in formulas)]))
    named = [group for group in groups if group is not None]
    if len(named) > 1:
        raise ValueError(
            f"There is one grouping factor, the subject, but the formulas and id_col name "
            f"{few(named)}. Use the subject's id in all, and enter the others as fixed effects."
        )
    return named[0] if named else "id"


def _companions(markers: list[MarkerRequest], terms: set[str]) -> dict[str, list[str]]:
    """Return the marker columns that each column of trials, limits or offsets goes with."""
    found: dict[str, list[str]] = {}
    for formula in (marker.mean for marker in markers):
        assert formula.response is not None
        sources = [source for _, source in formula.known if not isinstance(source, float)]
        for name in dict.fromkeys(name for source in sources for name in source.columns):
            if name not in terms:
                found.setdefault(name, []).extend(formula.response.columns)
    return found


def _schema(
    markers: list[MarkerRequest],
    hazards: list[MixedFormula],
    strata: list[str],
    id_col: Any,
    time_col: str,
    entry_col: str | None,
) -> Schema:
    formulas = [formula for marker in markers for formula in (marker.mean, marker.dispersion)]
    kinds: dict[str, str] = {}
    for expression in (factor for formula in formulas + hazards for factor in formula.expressions):
        for name in expression.columns:
            declared = name in expression.compile().labels or kinds.get(name) == "declared"
            is_alone = expression.is_name or kinds.get(name) == "alone"
            kinds[name] = "declared" if declared else "alone" if is_alone else "unknown"
    kinds |= {name: kinds.get(name, "declared") for name in strata}
    kinds |= {entry_col: "numbers"} if entry_col else {}
    covariates = [name for name in kinds if name != time_col]
    measured = []
    for marker in markers:
        assert marker.mean.response is not None
        response = marker.mean.response
        for name in response.columns:
            if name not in kinds:
                measured.append(name)
                converts = "as.numeric" in response.compile().functions.values()
                takes_labels = FAMILIES[marker.family].takes_labels and not marker.mean.option
                kinds[name] = "unknown" if converts or takes_labels else "numbers"
                if name in response.compile().labels:
                    kinds[name] = "declared"
    kinds[time_col] = "numbers"
    terms = [term for formula in formulas + hazards for term in formula.fixed + formula.random]
    in_terms = {name for term in terms for factor in term.factors for name in factor.columns}
    responses = [marker.mean.response for marker in markers if marker.mean.response]
    in_terms |= {time_col, *strata, *(name for one in responses for name in one.columns)}
    # A gap in a limit means that the row has none, so it must not be filled.
    needed = {
        name
        for marker in markers
        for role, source in marker.mean.known
        if role not in LIMITS and isinstance(source, Expression)
        for name in source.columns
    }
    only_limits = [name for name in covariates if name not in {*in_terms, *needed, entry_col}]
    return Schema(
        _id_column(id_col, formulas),
        time_col,
        measured,
        covariates,
        kinds,
        only_limits,
        entry_col=entry_col,
        companions=_companions(markers, in_terms),
    )


def _with_event_columns(schema: Schema, recurrent: Any, state_col: Any, truncation: str) -> Schema:
    kinds = dict(schema.kinds)
    for argument, name, kind in (
        ("recurrent", recurrent, "numbers"),
        ("state_col", state_col, "declared"),
    ):
        if name is None:
            continue
        if not isinstance(name, str) or not name:
            raise ValueError(f"{argument} takes one column name; got {name!r}.")
        if name in kinds or name == schema.id_col:
            raise ValueError(
                f"Column {name!r} is {argument}=, so it cannot be used elsewhere in the model too: "
                "a prediction would hold it fixed there while letting it change. Each process has "
                "its own baseline and coefficients already."
            )
        kinds[name] = kind
    if state_col and truncation == "population":
        raise ValueError(
            "truncation='population' needs each subject's states before entry, which nobody "
            "observed. With state_col=, use truncation='entrants'."
        )
    return replace(schema, kinds=kinds, recurrent=recurrent, state_col=state_col)


def _check_truncation(truncation: Any, entry_col: str | None, smooth: SmoothForm | None) -> None:
    check_choice("truncation", truncation, ("entrants", "population"))
    if truncation == "population" and entry_col is None:
        raise ValueError("truncation='population' is about late entry, so it needs entry_col=.")
    if truncation == "population" and smooth is None:
        raise ValueError(
            "truncation='population' needs the hazard before entry, which the Cox baseline cannot "
            "give. Use baseline='weibull', 'piecewise' or 'spline', or truncation='entrants'."
        )


def _penalty(penalty: Any) -> dict[str, float | str]:
    if penalty is None:
        return {}
    strengths = dict(penalty) if isinstance(penalty, Mapping) else {"association": penalty}
    for block, strength in strengths.items():
        check_choice("key of penalty", block, ("association", "hazard"))
        if isinstance(strength, str):
            check_choice("penalty", strength, ("auto",))
        elif strength is not None:
            check_number("penalty", strength, 0, 1e10)
    return {block: strength or 0.0 for block, strength in strengths.items()}


def make_request(
    *,
    markers: Any,
    families: Any,
    dispersion: tuple[str, Any],
    association: Any,
    survival: Any,
    strata: Any,
    cause_names: Any,
    covariance: Any,
    id_col: Any,
    time_col: Any,
    baseline: Any,
    entry_col: Any,
    truncation: Any,
    recurrent: Any,
    state_col: Any,
    penalty: Any,
) -> Request:
    """Parse an estimator's arguments. ``dispersion`` is the argument's name and its value."""
    labels, texts = split_names(markers)
    if not isinstance(texts, Sequence):
        raise ValueError(
            "markers must be a formula such as 'y ~ time + (1 | id)', or a list or a dict of "
            f"them, which is empty for a model of the events alone; got {markers!r}."
        )
    means = [parse(text, "markers", response=True) for text in texts]
    responses = [mean.response.text for mean in means if mean.response]
    if len(set(responses)) < len(responses):
        raise ValueError(
            f"markers has more than one formula for {max(responses, key=responses.count)}."
        )
    names, (argument, formulas) = labels or responses, dispersion
    families = in_marker_order("families", families, names, DEFAULT_FAMILY)
    associations = _associations(association, names)
    # A variance that is left out could mean a constant or the default, which is random.
    omitted = None if argument == "dispersion" else REQUIRED
    dispersion = argument, in_marker_order(argument, formulas, names, omitted)
    families = _per_marker("families", families, len(means))
    for mean, family in zip(means, families, strict=True):
        check_choice("family", family, FAMILIES)
        _check_option(mean, family)
    check_choice("covariance", covariance, ("full", "block"))
    parts = zip(means, _dispersions(*dispersion, families), families, strict=True)
    requests = [MarkerRequest(*part) for part in parts]
    if labels:
        requests = [replace(one, label=name) for one, name in zip(requests, labels, strict=True)]
    strata = (
        [] if strata is None else list(strata) if isinstance(strata, (list, tuple)) else [strata]
    )
    for name in (time_col, id_col or "", entry_col or "", *strata):
        if not isinstance(name, str):
            raise ValueError(
                f"time_col, id_col, entry_col and strata take column names; got {name!r}."
            )
    smooth = resolve_baseline(baseline)
    _check_truncation(truncation, entry_col, smooth)
    hazard: MixedFormula | dict[Any, MixedFormula]
    if isinstance(survival, Mapping):
        hazard = {cause: _survival(text, time_col, smooth) for cause, text in survival.items()}
    else:
        hazard = _survival(survival, time_col, smooth)
    hazards = _entries(hazard)
    terms = [term for group in _entries(associations) for own in group for term in own]
    _warn_of_missing_main_effects(terms, hazards, strata, time_col)
    modifiers = MixedFormula("", None, [term.modifier for term in terms], [], None)
    schema = _schema(requests, [*hazards, modifiers], strata, id_col, time_col, entry_col)
    schema = _with_event_columns(schema, recurrent, state_col, truncation)
    is_block = covariance == "block"
    follow_up = schema, smooth, truncation
    return Request(
        requests, hazard, associations, strata, cause_names, is_block, *follow_up, _penalty(penalty)
    )
