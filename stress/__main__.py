"""Solve generated problems with default settings, and compare with their exact answers."""

import argparse
import sys

import numpy as np

from smst_jax.core.progress import progress_bar
from stress.problems import COUNT, FAMILIES, family_of, problem


def _chosen():
    parser = argparse.ArgumentParser(prog="python -m stress", description=__doc__)
    parser.add_argument("only", nargs="*", help=f"numbers, or families: {', '.join(FAMILIES)}")
    parser.add_argument("--first", type=int, default=0, help="the first problem's number")
    parser.add_argument("--count", type=int, default=COUNT, help="the number of problems")
    given = parser.parse_args()
    if unknown := [word for word in given.only if not word.isdigit() and word not in FAMILIES]:
        parser.error(f"no family {', '.join(unknown)}. Choose from: {', '.join(FAMILIES)}")
    numbers = [int(word) for word in given.only if word.isdigit()]
    for number in range(max(given.first, 0), given.first + given.count):
        if not given.only or family_of(number) in given.only:
            numbers.append(number)
    if not numbers:
        parser.error("no problem is in this range. Raise --count")
    return numbers


def _complaint(outcome):
    if not outcome.is_solved:
        return f"unsolved at tol {outcome.tol:.0e}. {outcome.failure}"
    if not (outcome.is_wrong or outcome.has_wrong_gradient):
        return ""
    return (
        f"WRONG {'VALUES' if outcome.is_wrong else 'GRADIENT'} at tol {outcome.tol:.0e}: error "
        f"{outcome.error:.1e}, ambiguity {outcome.ambiguity:.1e}, gradient's error "
        f"{outcome.gradient_error:.1e}, {outcome.intervals} intervals"
    )


def _worst(ratios):
    return f"{float(f'{np.max(ratios, initial=0):.2g}'):g}"


def _row(name, outcomes):
    solved = [one for one in outcomes if one.is_solved]
    sharp = [one for one in solved if one.is_sharp]
    cells = [
        *(name, len(outcomes), len(solved)),
        sum(one.is_wrong for one in solved),
        sum(one.has_wrong_gradient for one in solved),
        len(sharp),
        _worst([one.error / one.tol for one in sharp]),
        _worst([one.gradient_error / one.tol for one in sharp]),
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main():
    numbers, outcomes = _chosen(), {}
    with progress_bar(None, "stress", total=len(numbers), unit="problem") as bar:
        # A family at a time, so that nothing is compiled twice if JAX's caches must be cleared.
        for number in sorted(numbers, key=lambda one: list(FAMILIES).index(family_of(one))):
            case = problem(number)
            outcomes.setdefault(family_of(number), []).append(outcome := case.run())
            if complaint := _complaint(outcome):
                bar.clear()
                print(f"{number} ({family_of(number)}: {case}): {complaint}", flush=True)
            bar.update()
    every = [one for family in outcomes.values() for one in family]
    print(
        "\n| family | problems | solved | wrong values | wrong gradients | ambiguity below tol "
        "| among those, worst error / tol | worst gradient's error / tol |\n" + "| --- " * 8 + "|"
    )
    for name, family in [*outcomes.items(), ("all", every)]:
        print(_row(name, family))
    targets = {
        "99% are solved": np.mean([one.is_solved for one in every]) >= 0.99,
        "no success is wrong": not any(one.is_wrong for one in every),
        "no gradient is wrong": not any(one.has_wrong_gradient for one in every),
        "half have an ambiguity below tol": np.mean([one.is_sharp for one in every]) >= 0.5,
    }
    if missed := [target for target, is_met in targets.items() if not is_met]:
        sys.exit(f"\nMissed: {'; '.join(missed)}.")


main()
