"""A whole weight equals that many copies, and a weight of 0 equals absence."""

from dataclasses import replace

from tests.conformance.calls import calls_for
from tests.conformance.cases import Fitted
from tests.conformance.exceptions import is_excused
from tests.conformance.laws.comparing import disagreements_of_fits


def _copied(study):
    counts = study.subjects["weight"].astype(int)
    subjects = study.subjects.loc[counts.index.repeat(counts)].drop(columns="weight")
    subjects = subjects.set_axis(range(1, len(subjects) + 1)).rename_axis("id")
    copies = subjects["original"].reset_index()
    visits = copies.merge(study.visits.rename(columns={"id": "original"}), on="original")
    return replace(study, visits=visits[study.visits.columns], subjects=subjects)


def weights(fitted):
    if fitted.case["weights"] != "counts" or is_excused(["weights"], "*", fitted.case):
        return
    copies = Fitted.to(fitted.case, _copied(fitted.study))
    yield from disagreements_of_fits("weights", fitted, copies, calls_for(fitted), is_part=True)
