"""The plain sentences that go with each frame of a window's story."""

from __future__ import annotations

import numpy as np

from wdnlab.control.gp.fast.iterate import TRUSTED
from wdnlab.control.gp.fast.judge import CLEARLY_BETTER
from wdnlab.control.gp.record import LIMITS_KEPT, NO_WORSE
from wdnlab.control.violations import LEVEL_SLACK
from wdnlab.network.units import HOUR, Units
from wdnlab.plots import series, theme
from wdnlab.plots.solvers.gp.story import Frame, Story

#: Objectives are written to two decimals, so a smaller difference than this counts as none.
UNSEEN = 0.005
#: What each stage on the way to the applied plan is called.
GAINS = {
    "search": "the search",
    "previous": "the previous plan",
    "rules": "the rules' schedule",
    "refinement": "the refinement",
}


def counted(count: int, noun: str) -> str:
    """Such as "1 GP" or "2 GPs"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"


def amount(objective: float | None) -> str:
    """An objective or a cost, as it is written everywhere in the view."""
    return "–" if objective is None else f"{objective:z,.2f}".replace("-", "−")


def length(metres: float, units: Units) -> str:
    """A residual or another error, with its unit."""
    size = metres / units.length.size
    digits = "under 0.0001" if size < 1e-4 else theme.number(float(f"{size:.2g}"), 2)
    return f"{digits} {units.length.label}"


def heading(story: Story, frame: Frame) -> str:
    """Where a frame lies in the story, in two or three words."""
    if frame.scene in ("opening", "winner", "outcome"):
        return {"opening": "The task", "winner": "The winner", "outcome": "The plan"}[frame.scene]
    name, probe = story.name(frame.probe), story.probes[frame.probe]
    if frame.scene == "iterate":
        what = "iterate" if story.work(frame.probe)[1] else "GP"
        return f"{name}, {what} {frame.iterate + 1}"
    if frame.scene == "verdict" and frame.probe in story.searched:
        return f"{name} {'passes' if probe['passed'] else 'fails'}"
    return name


def sentence(story: Story, frame: Frame, units: Units) -> str:
    """What happens at a frame, as plain text."""
    match frame.scene:
        case "opening":
            return _opening(story)
        case "begin":
            return _begin(story, frame.probe)
        case "iterate":
            is_solved = story.so_far(frame)[-1]["solved"]
            return (_program if is_solved else _evaluation)(story, frame, units)
        case "verdict":
            return verdict(story, frame.probe)
        case "winner":
            return _winner(story, frame.probe)
        case "outcome":
            return _outcome(story, frame.probe)


def _opening(story: Story) -> str:
    time = story.trace["time"]
    words = (
        f"The controller must plan {counted(story.slots, 'slot')} of {(time[1] - time[0]) / 60:g} "
        f"minutes, from {series.clock(story.run.scenario, time[0])}. It looks for m, the number "
        "of expensive slots in which the pumps can be off while the tanks stay safe."
    )
    if not story.is_fixed:
        return f"{words} Each value that it tries is called a probe."
    words += " The pumps have one speed, so a probe of m has nothing to optimise."
    if _is_refined(story):
        return f"{words} A refinement after the search will do that."
    return f"{words} The search alone decides."


def _is_refined(story: Story) -> bool:
    return any(probe["stage"] == "refine" for probe in story.probes)


def _begin(story: Story, p: int) -> str:
    probe = story.probes[p]
    match probe["stage"]:
        case "bisect" if not probe["m"]:
            decisions = story.run.decisions
            is_cold = story.is_printed or not story.step or decisions[story.step - 1].fallback
            start = "a rough guess" if is_cold else "the last window's answer, which saves work"
            return f"The first probe is m = 0, with no slot switched off. It starts from {start}."
        case "bisect":
            return _begin_probe(story, p)
        case "previous":
            return (
                "The plan from one step ago is a candidate too. It is moved on by one slot, and "
                "keeps what the earlier windows gained."
            )
        case "rules":
            return "What the network's own rules would do from here is a candidate too."
        case "rehearsal":
            return f"The best plan's first slot is tried in EPANET. {_rehearsed(story, p)}"
    start = "the best plan so far" if probe["start"] is None else _called(story, probe["start"])
    role = "With fixed speeds, this is the stage that optimises. " * story.is_fixed
    return (
        f"The refinement starts from {start}. {role}Its GPs may change how long each pump runs "
        "in each slot, which the search cannot do."
    )


def _begin_probe(story: Story, p: int) -> str:
    probe, (least, most) = story.probes[p], story.remaining(p, judged=False)
    m, pumps = probe["m"] or 0, "The pump" if len(story.trace["pumps"]) == 1 else "Each pump"
    words = f"The largest safe m is between {least} and {most}, so the search tries m = {m}. "
    slots = "its most expensive slot" if m == 1 else f"its {m} most expensive slots"
    off = [(iterate["run_fraction"] == 0).sum(axis=0) for iterate in probe["iterates"][:1]]
    if off and not off[0].any():
        return f"{words}Here no pump can go off, so nothing changes."
    if off and (off[0] == m).all() and not story.unsafe(0).any():
        return f"{words}{pumps} goes off in {slots}."
    return f"{words}{pumps} may go off in {slots}, among those in which its tanks are safe."


def _program(story: Story, frame: Frame, units: Units) -> str:
    *earlier, iterate = story.so_far(frame)
    probe, residual = story.probes[frame.probe], length(iterate["residual"], units)
    if probe["stage"] == "refine":
        rivals = [each["objective"] for each in earlier]
        rivals += [] if probe["start"] is None else [story.objective(probe["start"])]
        best = min(rivals, default=np.inf)
        how = "its best so far" if iterate["objective"] < best - UNSEEN else "which is no gain"
        change = f"{_setting(story)} or a run time by up to {iterate['step']:.1%}"
        if story.is_fixed:
            minutes = iterate["step"] * story.run.scenario.step_minutes
            change = f"how long a pump runs in a slot by up to {minutes:.1f} minutes"
        return (
            f"This GP asks to change {change}. In the true equations the objective is now "
            f"{amount(iterate['objective'])}, {how}."
        )
    if not earlier and not any(story.work(p)[0] for p in range(frame.probe)):
        words = (
            "A geometric program (GP) replaces each link's curve by a monomial, drawn here as a "
            f"straight line. Its answer misses the true equations by {residual}: the residual."
        )
    elif not earlier:
        words = f"The first GP for these pump hours leaves a residual of {residual}."
    else:
        before = length(earlier[-1]["residual"], units)
        moves = "falls" if iterate["residual"] < earlier[-1]["residual"] else "rises"
        change = f"stays {residual}" if before == residual else f"{moves} to {residual}"
        words = f"New monomials are taken at the last answer, and the residual {change}."
    return f"{words} {_progress(story, frame)}".strip()


def _progress(story: Story, frame: Frame) -> str:
    """Whether a probe's GP has met the test of convergence, where the picture leaves a doubt."""
    iterate, trace = story.so_far(frame)[-1], story.trace
    has_settled = iterate["step"] <= trace["step_tolerance"]
    if trace["residual_tolerance"] is None:
        if has_settled:
            return "The step is small, which is all that the printed method asks."
        times = theme.number(iterate["step"] / trace["step_tolerance"], 2)
        return f"The step is still {times} times its tolerance." if frame.iterate else ""
    if iterate["residual"] > trace["residual_tolerance"]:
        return ""
    if has_settled:
        return "That is within the tolerance and the plan has settled, so the GPs have converged."
    return f"That is small enough, but {_setting(story)} still moved by {iterate['step']:.1%}."


def _setting(story: Story) -> str:
    scenario = story.run.scenario
    has_valves = any(valve.id in scenario.drives for valve in scenario.network.valves)
    return "a speed or an openness" if has_valves else "a speed"


def _evaluation(story: Story, frame: Frame, units: Units) -> str:
    *earlier, iterate = story.so_far(frame)
    probe, residual = story.probes[frame.probe], length(iterate["residual"], units)
    if earlier:
        if story.repeats(frame.probe, frame.iterate) or probe["stage"] != "refine":
            return (
                "No GP is solved. The same schedule is evaluated again at the levels just found, "
                f"which leaves a residual of {residual}."
            )
        return "No GP is solved. The refinement goes back to a better plan, and evaluates that."
    why = "the schedule is given"
    if probe["stage"] == "bisect" and story.is_fixed:
        why = "with fixed speeds there is nothing to optimise"
    elif probe["ending"] == "shown to fail" and len(probe["iterates"]) == 1:
        return "No GP is solved, because even the best speeds could not keep the tanks safe."
    return (
        f"No GP is solved, because {why}. The true equations give the flows at estimated tank "
        f"levels. The error left, called the residual, is {residual}."
    )


def verdict(story: Story, p: int) -> str:
    """What a probe came to, and why."""
    probe = story.probes[p]
    if probe["ending"] is None:
        return "It is still being solved."
    if p in story.searched:
        words = [_passed(story, p) if probe["passed"] else _failed(story, p), _left(story, p)]
    elif probe["stage"] == "refine":
        words = [_refined(story, p), _broken(story, p)]
    else:
        words = [f"This plan's objective is {amount(probe['objective'])}.", _broken(story, p)]
    return " ".join(filter(None, words))


def _passed(story: Story, p: int) -> str:
    probe, broken = story.probes[p], _limits(story, p)
    if not broken:
        words = "The tanks stay safe, and no junction lacks pressure."
    elif not p:
        words = f"Even with no slot off, {broken}. A probe fails only if it is worse than this."
    elif story.is_printed:
        words = "Tanks are below safety no more often than with m = 0. Pressure is not tested."
    else:
        words = "It breaks no more limits than m = 0 does."
    if story.is_printed:
        words += f" It costs {amount(probe['objective'])}."
    else:
        meaning = ", which weighs cost, safety and smoothness," * (not p)
        words += f" Its objective{meaning} is {amount(probe['objective'])}."
        tops = [tank.max_level - LEVEL_SLACK for tank in story.run.scenario.network.tanks]
        if not p and (story.result(p)["levels"][1:] >= tops).any():
            words += " That includes a charge for water that a full tank turns away."
    if probe["ending"] != "converged":
        count = counted(len(probe["iterates"]), "iterate")
        words += f" That is only an estimate, since it had not converged after {count}."
    return words


def _failed(story: Story, p: int) -> str:
    if story.probes[p]["ending"] == "no solution":
        return "The solver found no solution to its GP, which counts as a failure."
    if failure := story.failure(p):
        slot, place = failure
        tank = story.run.scenario.network.tanks[place]
        when = series.clock(story.run.scenario, story.trace["time"][slot + 1])
        words = f"{series.titled('Tank', tank.id)} is below its safety level at {when}"
        words += ", when with m = 0 it is safe" * bool(story.unsafe(0)[:, place].any())
        runs_dry = story.result(p)["levels"][:, place].min() < tank.min_level - UNSEEN
        words += ", and it would run dry." if runs_dry else "."
        is_cut_short = story.probes[p]["ending"] == "shown to fail" and story.work(p)[0]
        if is_cut_short and not story.is_printed:
            words += " That is clear before the GPs have converged, so they stop."
        return words
    last = story.probes[p]["reason"].rpartition("; ")[2]  # the junction comes after the tanks
    return f"It breaks more limits than m = 0 does: {last}."


def _left(story: Story, p: int) -> str:
    least, most = story.remaining(p, judged=True)
    if not story.probes[p]["m"]:
        return ""
    if least == most:
        return f"Only m = {least} is left."
    return f"That leaves m = {least} {'or' if most == least + 1 else 'to'} {most}."


def _limits(story: Story, p: int) -> str:
    """The limits that a probe's result breaks, as a clause; empty if there are none."""
    reason = story.probes[p]["reason"].removeprefix(NO_WORSE)
    is_broken = reason != LIMITS_KEPT and story.probes[p]["ending"] != "no solution"
    return reason.replace("; ", ", and ") * is_broken


def _broken(story: Story, p: int) -> str:
    broken = _limits(story, p)
    return f"In this plan, {broken}." if broken else ""


def _refined(story: Story, p: int) -> str:
    probe, after = story.probes[p], amount(story.objective(p))
    if (start := probe["start"]) is None:
        words = f"The refinement ends with an objective of {after}."
    elif story.objective(p) < story.objective(start) - UNSEEN:
        words = f"The refinement lowers the objective from {amount(story.objective(start))} to "
        words += f"{after}."
    else:
        words = f"The refinement gains nothing: the objective is {after}."
    steps = [iterate["step"] for iterate in probe["iterates"] if iterate["solved"]]
    if probe["ending"] == "no solution":
        return f"{words} It stopped at a GP that the solver could not solve."
    if probe["ending"] != "converged":
        return f"{words} It stopped after {counted(len(steps), 'GP')}, before it had converged."
    if steps and steps[-1] > story.trace["step_tolerance"]:
        return f"{words} It stopped because its last GP hardly changed the objective."
    return f"{words} It stopped because the plan had settled."


def _rehearsed(story: Story, p: int) -> str:
    """Which runs a rehearsal changed."""
    probe = story.probes[p]
    if probe["start"] is None or not probe["iterates"]:
        return ""
    now, before = (story.result(each)["run_fraction"][0] for each in (p, probe["start"]))
    changes = [
        f"{series.titled('pump', pump)} runs for {'longer' if change > 0 else 'less time'}"
        for pump, change in zip(story.trace["pumps"], now - before, strict=True)
        if abs(change) > 1e-6
    ]
    mended = " and ".join(changes) or "that slot is changed"
    return f"A pump was blocked or a tank ended too low, so {mended}."


def _called(story: Story, p: int) -> str:
    """A plan's name within a sentence."""
    probe = story.probes[p]
    if probe["stage"] == "refine" and (start := probe["start"]) is not None:
        is_again = story.probes[start]["stage"] == "refine"
        return _called(story, start) if is_again else f"the refinement of {_called(story, start)}"
    names = GAINS | {"refine": "the refined plan", "bisect": story.name(p)}
    return names.get(probe["stage"], "another plan")


def _winner(story: Story, winner: int) -> str:
    passed = story.ranked(story.searched[-1] + 1)
    largest = max(passed, key=lambda p: story.probes[p]["m"] or 0)
    quantity, value = "cost" if story.is_printed else "objective", amount(story.objective(winner))
    words = f"The search ends at {story.name(largest)}, the largest m that passes."
    if len(passed) == 1:
        words += " No other probe passed, so it wins."
    elif doubt := _passed_over(story, winner, passed):
        words += f" The winner is {story.name(winner)}, with the {quantity} {value}. {doubt}"
    elif winner == largest:
        words += f" It also has the lowest {quantity}, {value}, so it wins."
    else:
        words += (
            f" But the lowest {quantity} wins, and that is {story.name(winner)}: {value} against "
            f"{amount(story.objective(largest))}."
        )
        fewer, more = story.result(winner), story.result(largest)
        on = more["run_fraction"] > 0
        if on.any() and more["speed"][on].mean() > fewer["speed"][on].mean() + UNSEEN:
            words += " With more slots off, the pumps must run faster in the others."
    return words


def _passed_over(story: Story, best: int, rivals: list[int]) -> str:
    """Why a plan with a lower objective than the best one did not win; empty if there is none."""
    lowest = min(rivals, key=story.objective)
    lead = story.objective(best) - story.objective(lowest)
    if lead < UNSEEN:
        return ""
    words = f"The objective of {_called(story, lowest)} is lower by {amount(lead)}"
    if lowest in story.searched and story.probes[lowest]["ending"] != "converged":
        return f"{words}, but it did not converge and so cannot be trusted."
    if story.result(lowest)["residual"] > TRUSTED:
        return f"{words}, but its residual is too large for it to be trusted."
    hours = (story.trace["time"][-1] - story.trace["time"][0]) / HOUR
    if lead <= CLEARLY_BETTER * hours:
        return f"{words}, which is within the model's own error."
    return f"{words}."


def _outcome(story: Story, chosen: int) -> str:
    probe, quantity = story.probes[chosen], "cost" if story.is_printed else "objective"
    is_rehearsed = probe["stage"] == "rehearsal"
    best = (probe["start"] or 0) if is_rehearsed else chosen
    called, value = _called(story, best), amount(story.objective(best))
    start = story.probes[best]["start"]
    if start is not None and abs(story.objective(start) - story.objective(best)) < UNSEEN:
        called = _called(story, start)  # a refinement that gained nothing deserves no credit
    rivals = [p for p in story.ranked(len(story.probes)) if p == best or p != chosen]
    if doubt := _passed_over(story, best, rivals):
        words = [f"The plan is {called}, with the {quantity} {value}.", doubt]
    else:
        words = [f"The plan is {called}, because it has the lowest {quantity}: {value}."]
    if story.probes[best]["ending"] != "converged":
        words.append("It did not converge.")
    if is_rehearsed:
        words.append(f"It was then rehearsed in EPANET. {_rehearsed(story, chosen)}")
        words.append("Only that first slot is applied, and the next window plans the rest again.")
        return " ".join([*words, _work(story)])
    if chosen and (gains := story.trace["gains"]):
        parts = [_gain(GAINS.get(stage, stage), gain) for stage, gain in gains.items()]
        listed = f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else parts[0]
        words.append(f"From {amount(story.objective(0))} with no slot off, {listed}.")
    if story.run.settings.get("refine") and not _is_refined(story):
        words.append("The winner is not refined, since recent windows show that this gains little.")
    elif story.is_fixed:
        instead = "the refinement does" if _is_refined(story) else "only m is chosen"
        words.append(f"With fixed speeds a probe optimises nothing; {instead}.")
    return " ".join([*words, _work(story), "Only the first slot is applied."])


def _gain(stage: str, gain: float) -> str:
    if abs(gain) < UNSEEN:
        return f"{stage} gained nothing"
    return f"{stage} {'gained' if gain > 0 else 'gave up'} {amount(abs(gain))}"


def _work(story: Story) -> str:
    programs, evaluations = np.sum([story.work(p) for p in range(len(story.probes))], axis=0)
    words = f"This took {counted(len(story.searched), 'probe')} and {counted(programs, 'GP')}"
    if evaluations:
        words += f", plus {counted(evaluations, 'iterate')} without a GP"
    if failed := sum(probe["ending"] == "no solution" for probe in story.probes):
        words += f"; {counted(failed, 'more GP')} had no solution"
    return f"{words}."
