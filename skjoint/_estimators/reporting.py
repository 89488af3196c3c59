"""The report that a fitted model prints, as text and as HTML."""

from html import escape
from textwrap import fill

import numpy as np
import pandas as pd

from skjoint._estimators.inference import InferenceMixin
from skjoint._fitting.fingerprints import follow_up_of

_TITLES = {
    "mean": "Marker means",
    "dispersion": "Dispersion",
    "shape": "Shape",
    "hazard": "Hazard covariates",
    "association": "Associations",
    "baseline": "Baseline hazard",
}
_TELLING_RATIO = 1.5


def _number(value: float) -> str:
    return "" if np.isnan(value) else f"{value:.4g}"


def _count(value: float) -> str:
    """Write a sum of weights, which need not be whole."""
    value = abs(round(value, 6))
    return f"{value:,.0f}" if value == round(value) or value >= 1000 else f"{value:.4g}"


def _follow_up_facts(model: InferenceMixin) -> dict[str, str]:
    fit, specification = model._fitted, model._fitted.specification
    facts = {"Baseline": specification.baseline.name}
    if entry_col := specification.schema.entry_col:
        facts["Delayed entry"] = f"column {entry_col}, truncation {specification.truncation}"
    if follow_up_of(fit.fingerprints)["left"].mean:
        facts["Event times"] = "interval-censored"
    if fit.is_weighted:
        reading = "sampling weights" if fit.se == "robust" else "frequencies"
        total = _count(fit.n_subjects * fit.weights[0])
        facts["Weights"] = f"sum to {total}, read as {reading}; the events above are weighted"
    return facts


def _estimation_facts(model: InferenceMixin) -> dict[str, str]:
    fit, facts = model._fitted, {}
    if fit.penalty and any(fit.penalty.values()):
        facts["Penalty"] = ", ".join(f"{block} {p:.3g}" for block, p in fit.penalty.items())
    if fit.is_penalised:
        facts["Penalty"] += f"; {fit.n_effective:.1f} effective parameters of {len(fit.vector)}"
    if refitted := fit.recalibration:
        what = "the baselines were refitted to these subjects"
        if refitted.factors is not None and refitted.errors is not None:
            rows = zip(
                fit.specification.processes.names, refitted.factors, refitted.errors, strict=True
            )
            factors = [
                f"{name} {value:.3g}" + f" (SE {se:.2g})" * bool(np.isfinite(se))
                for name, value, se in rows
                if np.isfinite(value)
            ]
            what += f", with a factor on each log relative hazard: {', '.join(factors) or 'none'}"
        facts["Recalibrated"] = f"{what}; all else is held"
    return facts


def _facts(model: InferenceMixin) -> dict[str, str]:
    fit, specification = model._fitted, model._fitted.specification
    n, counts = fit.n_subjects, fit.events.by_process
    censored = n * fit.weights[0] - counts[specification.processes.cause > 0].sum()
    events = [
        f"{name} {_count(count)}"
        for name, count in zip(specification.processes.names, counts, strict=True)
    ]
    markers = zip(specification.markers, fit.n_measurements, strict=True)
    strata = len(specification.strata.labels)
    ending = "converged" if fit.converged else "DID NOT CONVERGE"
    clusters = f" {'over' if fit.se == 'robust' else 'ignoring the'} {fit.n_clusters} clusters"
    clusters *= fit.n_clusters is not None
    criteria = f"AIC {model.aic_:.2f}, BIC {model.bic_:.2f}"
    return {
        "Subjects": f"{n:,}" + (f" in {strata} strata" if strata else ""),
        "Measurements": ", ".join(
            f"{m.name} {count:,} ({m.response.family})" for m, count in markers
        )
        or "none",
        "Events": ", ".join([*events, f"censored {_count(censored)}"]),
        **_follow_up_facts(model),
        **_estimation_facts(model),
        "Fit": f"method {fit.method}, {ending} in {model.n_iter_} iterations"
        + ", singular" * fit.singular,
        "Log-likelihood": f"{model.log_likelihood_:.2f} ({criteria})",
        "Standard errors": f"{fit.se}{clusters}, with 95% intervals" if fit.se else "none",
    }


def _tables(model: InferenceMixin) -> dict[str, pd.DataFrame]:
    summary = model.summary()
    text = summary.map(_number).assign(
        z=summary["z"].map("{:.2f}".format),
        p=["<0.001" if p < 0.001 else f"{p:.3f}" for p in summary["p"]],
    )
    text = text if model._fitted.se else text[["estimate"]]
    present = summary.index.unique("block")
    tables = {
        title: text.loc[block].rename_axis([None, None])
        for block, title in _TITLES.items()
        if block in present
    }
    covariance = model.random_effects_covariance_
    if len(covariance):
        deviations = np.sqrt(np.diag(covariance))
        correlations = (covariance / np.outer(deviations, deviations)).map("{:.2f}".format)
        table = correlations.where(np.tri(len(covariance), k=-1, dtype=bool), "").iloc[:, :-1]
        table.columns = [f"({k + 1})" for k in range(table.shape[1])]
        table.index = [f"({k + 1}) {name}" for k, name in enumerate(table.index)]
        table.insert(0, "SD", [_number(value) for value in deviations])
        tables["Random effects: standard deviations and correlations"] = table
    return tables


def _notes(model: InferenceMixin) -> list[str]:
    """Name the parameters whose robust and observed errors differ by half or more."""
    fit = model._fitted
    if fit.robust_ratios is None or fit.n_clusters:  # clusters make the two differ
        return []
    ratios = fit.robust_ratios
    differing = np.flatnonzero((ratios >= _TELLING_RATIO) | (ratios <= 1 / _TELLING_RATIO))
    if not len(differing):
        return []
    if fit.is_weighted:  # the two then differ in a true model too
        advice = "Sampling weights need se='robust'; these errors read weights as frequencies."
        return [] if fit.se == "robust" else [f"Note: {advice}"]
    names = "; ".join(f"{fit.labels.describe(int(at))} ({ratios[at]:.2g})" for at in differing)
    advice = "" if fit.se == "robust" else " se='robust' allows for that."
    return [
        "Note: robust and observed standard errors differ by half or more (robust over "
        f"observed in brackets) for {names}. The model may not describe these data well, as "
        f"with outliers or uneven variances.{advice}"
    ]


def report_text(model: InferenceMixin) -> str:
    facts = "\n".join(f"{name:<17}{value}" for name, value in _facts(model).items())
    tables = [f"{title}\n{table.to_string()}" for title, table in _tables(model).items()]
    notes = [fill(note, 100) for note in _notes(model)]
    return "\n\n".join([f"{type(model).__name__}\n{facts}", *tables, *notes])


def report_html(model: InferenceMixin) -> str:
    facts = "".join(f"<b>{name}:</b> {escape(value)}<br>" for name, value in _facts(model).items())
    tables = "".join(
        f"<h5>{title}</h5>{table.to_html()}" for title, table in _tables(model).items()
    )
    tables += "".join(f"<p>{escape(note)}</p>" for note in _notes(model))
    # The classes keep a notebook from typesetting labels that hold dollar signs.
    body = f"<h4>{type(model).__name__}</h4><p>{facts}</p>{tables}"
    return f'<div class="tex2jax_ignore mathjax_ignore">{body}</div>'
