"""Weight tuning from the Pareto front, section 3.2 of the paper."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wdnlab.network.units import Array

#: At an anchor point the other objectives keep this share of the weight, to break ties.
TIE_BREAK = 1e-4
#: The ratios between normalised weights that are tried. They span the two powers of ten in
#: which one term goes from mattering equally to hardly at all. In a tie the first is chosen.
RATIOS = (1.0, 0.3, 0.1, 0.01)


@dataclass(frozen=True)
class Front:
    """Points of a Pareto front, a row each. The first are the anchors, one for each objective."""

    weights: Array
    terms: Array  #: the objectives' values
    normalised: Array  #: 0 at an objective's own anchor, and 1 at the worst of the anchors
    management: Array  #: the point wished for, normalised
    chosen: int  #: the point nearest to it


def tune(solve: Callable[[Array], Array], scales: Array, priorities: Array) -> Front:
    """Find the weights whose solution is nearest to the management point.

    Args:
        solve: Takes weights, and returns each objective's value at the weighted optimum.
        scales: Weights that give the objectives roughly equal sizes.
        priorities: For each objective, from 0 (its worst will do) to 1 (only its best will).
    """
    count = len(scales)
    weights = list(scales * np.maximum(np.eye(count), TIE_BREAK))
    terms = [solve(each) for each in weights]
    best, span = np.min(terms, axis=0), np.ptp(terms, axis=0)
    span = np.where(span * scales > 1e-6, span, 1 / scales)  # an objective in no conflict
    for ratios in itertools.product(RATIOS, repeat=count):
        if max(ratios) == 1:
            weights.append(np.array(ratios) / span)
            terms.append(solve(weights[-1]))
    normalised, management = (np.array(terms) - best) / span, 1 - priorities
    distance = np.linalg.norm(normalised - management, axis=1)
    chosen = count + int(np.argmin(distance[count:].round(3)))  # an anchor ignores the other goals
    return Front(np.array(weights), np.array(terms), normalised, management, chosen)
