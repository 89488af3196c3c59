"""Interval censoring and truncation of a population, both as further copies of subjects.

An event in (L, R] has the likelihood of an exact event integrated over its time. Quadrature makes
that a mixture of copies of the subject, one for each node. Truncation divides a likelihood by the
probability of reaching entry, which is a copy without markers and with its weight negated.
"""

from dataclasses import replace

import numpy as np

from skjoint._model.cohort import Cohort, Copies, Events, MarkerData, offsets_of, ranges
from skjoint._model.time.quadrature import gauss_legendre, gauss_rules
from skjoint._typing import Array

_NARROW, _WIDEST = 0.06, 0.1  # of the time from the first entry to the last open interval's end
# The nodes, and the power that crowds them to the left, where the density can be steep.
# From 0 they span many powers of ten, as the times do if the hazards differ widely.
_RULES = {"narrow": (4, 1), "wide": (8, 2), "near zero": (12, 4), "from zero": (32, 14)}
_PIECES_IN_A_STRETCH = 3


def _event_times(cohort: Cohort, left: Array, breaks: Array) -> tuple[Array, ...]:
    """Return the subject, time, weight and stretch of each node in the intervals (left, end]."""
    end, intervals = cohort.end, cohort.intervals
    everyone = np.flatnonzero(left < end)
    subject = np.concatenate([everyone, intervals.subject, np.repeat(everyone, len(breaks))])
    low = np.concatenate([left[everyone], intervals.start, np.tile(breaks, len(everyone))])
    inside = (low >= left[subject]) & (low < end[subject])  # the hazard may jump at any of them
    pairs = np.unique(np.column_stack([subject[inside], low[inside]]), axis=0)
    subject, low = pairs[:, 0].astype(int), pairs[:, 1]
    width = np.where(np.diff(subject, append=-1) == 0, np.roll(low, -1), end[subject]) - low
    span = end[everyone].max() - max(intervals.start.min(), 0)
    count = np.ceil(width / (_WIDEST * span)).astype(int)  # a sharp peak could hide in a wider one
    subject, low, width = (np.repeat(values, count) for values in (subject, low, width / count))
    piece = ranges(np.zeros_like(count), count)
    low = low + width * piece
    is_wide = (width > _NARROW * span) | (low < width / 2)
    is_early = low < width / 100
    kind = np.select([low == 0, is_early, is_wide], ["from zero", "near zero", "wide"], "narrow")
    stretch = np.cumsum((piece % _PIECES_IN_A_STRETCH == 0) | np.roll(is_early, 1))
    parts = []
    for name, (order, power) in _RULES.items():
        own = kind == name
        times, weights = gauss_legendre(low[own], width[own], order, power)
        # The first moments after 0 are a stretch of their own, since log t is steep there.
        stretches = 2 * stretch[own, None] + (times > (low + width)[own, None] / 16)
        parts.append((np.repeat(subject[own], order), *map(np.ravel, (times, weights, stretches))))
    return tuple(map(np.concatenate, zip(*parts, strict=True)))


def _ending_at(cohort: Cohort, ends: Array) -> Cohort:
    return replace(cohort, intervals=cohort.intervals.clipped(ends=ends))


def with_interval_censoring(cohort: Cohort, left: Array, breaks: Array, curves: Array) -> Cohort:
    """Let each subject's last event lie in (left, end], where the baseline jumps at ``breaks``.

    ``curves`` holds the (process, stratum) pairs that have a hazard.
    """
    exact = np.flatnonzero(left >= cohort.end)
    if len(exact) == len(cohort):
        return cohort
    subject, time, weight, stretch = _event_times(cohort, left, breaks)
    owner, time = np.append(exact, subject), np.append(cohort.end[exact], time)
    order = np.lexsort((time, owner))
    owner, time, weight = owner[order], time[order], np.append(np.ones(len(exact)), weight)[order]
    stretch = np.append(-1 - exact, stretch)[order]
    stretch = np.cumsum(np.diff(stretch, prepend=0) != 0)
    copies = _ending_at(cohort.take(owner), time)
    intervals, events = copies.intervals, copies.events
    moved = np.flatnonzero(time < cohort.end[owner])
    n_begun = np.add.reduceat(
        intervals.start < time[intervals.subject], intervals.offsets[:-1], dtype=int
    )
    last = events.offsets[moved + 1] - 1
    events.time[last] = time[moved]
    events.interval[last] = (intervals.offsets[:-1] + n_begun - 1)[moved]
    copies = replace(copies, copies=Copies(owner, owner, np.log(weight), stretch))
    pairs = np.column_stack([events.process[last], intervals.stratum[events.interval[last]]])
    scale = [intervals.stratum.max() + curves.max() + 1, 1]
    impossible = moved[~np.isin(pairs @ scale, curves @ scale) & (copies.weights[moved] > 0)]
    return copies.take(np.delete(np.arange(len(owner)), impossible)) if len(impossible) else copies


def with_fewer_times(cohort: Cohort, log_likelihood: Array, order: int) -> tuple[Cohort, Array]:
    """Replace the copies in each stretch by the Gauss rule of the event time's posterior there.

    Return also each copy's log weight plus log likelihood, as they should turn out. The rule is in
    log time, in which a Weibull hazard is smooth from 0 on.
    """
    assert cohort.copies is not None
    terms = cohort.copies.log_weight + log_likelihood
    _, first, sizes = np.unique(cohort.copies.stretch, return_index=True, return_counts=True)
    totals = np.logaddexp.reduceat(terms, first)
    is_thinned = sizes > order
    rows, counts = ranges(first[is_thinned], sizes[is_thinned]), sizes[is_thinned]
    # No share may be zero, or a stretch could have fewer points than its rule needs.
    shares = np.exp(terms[rows] - np.repeat(totals[is_thinned], counts)) + 1e-13
    nodes, masses = gauss_rules(np.log(cohort.end[rows]), shares, counts.cumsum() - counts, order)

    # Each new copy is cut short from the last in its stretch.
    kept_sizes = np.minimum(sizes, order)
    is_new = np.repeat(is_thinned, kept_sizes)
    kept = ranges(first, kept_sizes)
    kept[is_new] = np.repeat((first + sizes - 1)[is_thinned], order)
    ends, terms = cohort.end[kept], terms[kept]
    ends[is_new] = np.exp(nodes.ravel())
    terms[is_new] = (totals[is_thinned, None] + np.log(masses)).ravel()
    thinned = _ending_at(cohort.take(kept), ends)
    thinned.events.time[thinned.events.offsets[1:][is_new] - 1] = ends[is_new]
    return thinned, terms


def with_truncation(cohort: Cohort, entry: Array) -> Cohort:
    """Divide each subject's likelihood by its probability of having no event up to entry."""
    n, known = len(cohort), cohort.copies
    known = known or Copies(np.arange(n), np.arange(n), np.zeros(n), np.arange(n))
    first = np.flatnonzero(np.diff(known.owner, prepend=-1))
    late = first[entry > 0][np.argsort(entry[entry > 0], kind="stable")]
    if not len(late):
        return cohort
    both = cohort.take(np.append(np.arange(n), late))
    both = _ending_at(both, np.append(cohort.end, entry[known.owner[late]]))

    def unmeasured(data: MarkerData) -> MarkerData:
        return replace(data, offsets=offsets_of(data.subject, len(both)))

    events = cohort.events
    return replace(
        both,
        markers=[unmeasured(data) for data in cohort.markers],
        events=Events(
            offsets_of(events.subject, len(both)), events.interval, events.time, events.process
        ),
        weights=np.append(cohort.weights, -cohort.weights[late]),
        copies=Copies(
            np.append(known.owner, known.owner[late]),
            np.append(known.mixture, len(first) + np.arange(len(late))),
            np.append(known.log_weight, np.zeros(len(late))),
            np.append(known.stretch, known.stretch[-1] + 1 + np.arange(len(late))),
        ),
    )
