"""Solve generated problems with default settings, and compare with their exact answers."""

import argparse
import sys

import numpy as np

from smst_jax.core.progress import progress_bar
from stress.problems import COUNT, FAMILIES, OTHER_COUNTS, SUITE_COUNT, SUITES, family_of, problem

NAMES = [*FAMILIES, *SUITES]


def _chosen():
    """Pairs of a family and a number."""
    parser = argparse.ArgumentParser(prog="python -m stress", description=__doc__)
    parser.add_argument(
        "only", nargs="*", help=f"problems such as 17 and fit:17, or families: {', '.join(NAMES)}"
    )
    parser.add_argument("--first", type=int, default=0, help="the first problem's number")
    parser.add_argument("--count", type=int, help="the number of problems in each suite")
    given = parser.parse_args()
    chosen, first = [], max(given.first, 0)
    for word in given.only or NAMES:
        suite, _, number = word.rpartition(":")
        if number.isdigit() and (not suite or suite in SUITES):
            chosen.append((suite or family_of(int(number)), int(number)))
        elif word in NAMES:
            count = given.count or (
                OTHER_COUNTS.get(word, SUITE_COUNT) if word in SUITES else COUNT
            )
            numbers = range(first, first + count)
            chosen += [(word, n) for n in numbers if word in SUITES or family_of(n) == word]
        else:
            parser.error(f"no family {word}. Choose from: {', '.join(NAMES)}")
    if not chosen:
        parser.error("no problem is in this range. Raise --count")
    return chosen


def _complaint(outcome):
    if not outcome.is_solved:
        return f"unsolved at tol {outcome.tol:.0e}. {outcome.failure}"
    if not (outcome.is_wrong or outcome.has_wrong_gradient):
        return ""
    return (
        f"WRONG {'VALUES' if outcome.is_wrong else 'GRADIENT'} at tol {outcome.tol:.0e}: error "
        f"{outcome.error:.1e}, ambiguity {outcome.ambiguity:.1e}, gradient's error "
        f"{outcome.gradient_error or 0:.1e}, {outcome.intervals} intervals. {outcome.note}"
    )


def _worst(ratios):
    return f"{float(f'{np.max(ratios):.2g}'):g}" if ratios else "-"


def _row(name, outcomes):
    solved = [one for one in outcomes if one.is_solved]
    sharp = [one for one in solved if one.is_sharp]
    cells = [
        *(name, len(outcomes), len(solved)),
        sum(one.is_wrong for one in solved),
        sum(one.has_wrong_gradient for one in solved),
        len(sharp),
        _worst([one.error / one.tol for one in sharp]),
        _worst([one.gradient_error / one.tol for one in sharp if one.gradient_error is not None]),
    ]
    return f"| {' | '.join(map(str, cells))} |"


def _missed(name, outcomes):
    targets = {
        "99% are solved": np.mean([one.is_solved for one in outcomes]) >= 0.99,
        "no success is wrong": not any(one.is_wrong for one in outcomes),
        "no gradient is wrong": not any(one.has_wrong_gradient for one in outcomes),
        "half have an ambiguity below tol": np.mean([one.is_sharp for one in outcomes]) >= 0.5,
    }
    return [f"{target} ({name})" for target, is_met in targets.items() if not is_met]


def main():
    chosen, outcomes = _chosen(), {}
    with progress_bar(None, "stress", total=len(chosen), unit="problem") as bar:
        # A family at a time, so that nothing is compiled twice if JAX's caches must be cleared.
        for family, number in sorted(chosen, key=lambda one: NAMES.index(one[0])):
            case = problem(number, family)
            outcomes.setdefault(family, []).append(outcome := case.run())
            if complaint := _complaint(outcome):
                bar.clear()
                print(f"{number} ({family}: {case}): {complaint}", flush=True)
            bar.update()
    print(
        "\n| family | problems | solved | wrong values | wrong gradients | ambiguity below tol "
        "| among those, worst error / tol | worst gradient's error / tol |\n" + "| --- " * 8 + "|"
    )
    suites = {}
    for name, family in outcomes.items():
        print(_row(name, family))
        suites.setdefault(name if name in SUITES else "manifolds and cycles", []).extend(family)
    print(_row("all", [one for family in outcomes.values() for one in family]))
    if scores := [x for family in outcomes.values() for one in family for x in one.scores]:
        shares = ", ".join(f"{np.mean(np.less(scores, k)):.0%}" for k in (1, 2, 3))
        print(f"\nOf {len(scores)} fitted numbers, {shares} are within 1, 2, 3 standard errors.")
    if missed := [target for suite in suites.items() for target in _missed(*suite)]:
        sys.exit(f"\nMissed: {'; '.join(missed)}.")


main()
