"""How far the result of ``optimum`` can be trusted."""

from __future__ import annotations

from dataclasses import dataclass

from wdnlab.control.protocol import Trace
from wdnlab.study.run import Run

#: Dynamic programming and the search agree if their bills are within this share of each other.
AGREEMENT = 0.01


@dataclass(frozen=True)
class Standing:
    """What is known of a schedule. It is saved with the run, as the trace of its first step.

    Attributes:
        near_exact: Whether dynamic programming confirms that nothing much cheaper exists.
        limits_kept: Whether it keeps every limit. If not, the run's message says which it misses.
        holds_at_one_minute: Whether it keeps them at a hydraulic step of one minute too.
        sentence: All this in words.
    """

    near_exact: bool
    limits_kept: bool
    holds_at_one_minute: bool
    sentence: str

    @classmethod
    def of(cls, bill: float, bound: float | None, kept: bool, at_one_minute: list[str]) -> Standing:
        """The standing of a schedule with this bill.

        Args:
            bill: Its bill.
            bound: The cost by dynamic programming, which ignores the limits on switching and the
                demand charge; None where that method does not apply.
            kept: Whether it keeps every limit at the plant's hydraulic step.
            at_one_minute: What it misses at a step of one minute.
        """
        near_exact = kept and bound is not None and abs(bill - bound) <= AGREEMENT * abs(bound)
        if near_exact:
            words = (
                f"This is a near-exact optimum: dynamic programming agrees within {AGREEMENT:.0%}."
            )
        elif kept:
            words = "This is the best schedule found. A cheaper one may exist."
        else:
            words = "This is the best schedule found, and it does not keep every limit."
        if kept and at_one_minute:
            words += f" At a hydraulic step of one minute, {at_one_minute[0]}."
        elif kept:
            words += " It also keeps its limits at a hydraulic step of one minute."
        return cls(near_exact, kept, not at_one_minute, words)

    def as_trace(self) -> Trace:
        return {"kind": "optimum", **vars(self)}


def standing(run: Run) -> Standing | None:
    """The standing of a result of ``optimum``; None for other runs, and for release 1's."""
    trace = run.decisions[0].plan.trace if run.decisions else None
    if not isinstance(trace, dict) or trace.get("kind") != "optimum":
        return None
    flags = (bool(trace.get(key)) for key in ("near_exact", "limits_kept", "holds_at_one_minute"))
    near_exact, kept, holds = flags
    return Standing(near_exact, kept, holds, str(trace.get("sentence", "")))
