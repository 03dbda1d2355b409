"""The two flows beside SciPy: python -m benchmarks.flows"""

from functools import partial

import jax
import numpy as np
from scipy.optimize import least_squares

import jaxpole as jp
from jaxpole.engine.search import make_start
from jaxpole.request.goals import RegionGoal
from jaxpole.request.making import make_task
from jaxpole.solvers.region.homotopy import begin
from tests import judge

from . import scipy_homotopy
from .planted import planted_poles
from .timing import first_call, in_turn, median_time, print_machine, timed


def fit_coefficients(plant, poles):
    A, B, C = plant
    shape, wanted = (B.shape[1], len(C)), np.poly(poles).real

    def errors(k):
        return (np.poly(A - B @ k.reshape(shape) @ C) - wanted)[1:]

    return least_squares(errors, np.zeros(shape).ravel()).x.reshape(shape)


def exact_placement(count=100):
    rng = np.random.default_rng(0)
    problems = [planted_poles(rng, 5, 3) for _ in range(count)]
    _, first = first_call(lambda: jp.place_output(*problems[0]))
    print(f"Exact placement, {count} planted problems of (n, m = p) = (5, 3)")
    print(f"  jaxpole's first call: {first:.1f} s")
    solvers = {
        "place_output": lambda *problem: jp.place_output(*problem).K,
        "least_squares": fit_coefficients,
    }

    def typical(solve):
        return np.median([timed(partial(solve, *x))[1] for x in problems])

    medians = in_turn([partial(typical, solve) for solve in solvers.values()], 7)
    for (name, solve), seconds in zip(solvers.items(), medians, strict=True):
        solved = sum(
            judge.pole_error(plant, solve(plant, poles), poles) < 1e-6
            for plant, poles in problems
        )
        print(f"  {name:14} median {1e3 * seconds:7.2f} ms, {solved} solved to 1e-6")
    print(f"  ratio {medians[1] / medians[0]:.1f}\n")


def first_feedback(case):
    """jaxpole's scaled problem, and the state feedback that its homotopy starts from."""
    goal = RegionGoal(case.region, False, 1e-3)
    task = make_task(case.plant, goal, structure=case.structure)

    @jax.jit
    def feedback(task):
        problem = task.problem()
        region = task.goal.for_solver(task.plants[0], problem)
        start = make_start(task, problem, jax.numpy.array(0))
        homotopy, position = begin(problem, region, start)
        return problem.plant, problem.speed, homotopy.feedback(position)

    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, feedback(task))


def power_system():
    case = jp.examples.load("power_system")
    plant, mask = case.plant, case.structure.pattern(2, 9).mask

    def report(name, K, steps, seconds):
        met = judge.inside(judge.poles_of(plant, K), **judge.bounds(case.region))
        return (
            f"  {name:32} {1e3 * seconds:8.2f} ms, {steps:4} steps, region met: {met}"
        )

    print("The power system")
    solvers = {
        "RegionContinuation": jp.RegionContinuation(),
        "the flow, constraints held": jp.GradientProjectionFlow(),
        "the flow, plain ODE": jp.GradientProjectionFlow(hold_constraints=False),
    }
    times = []
    for name, solver in solvers.items():
        call = partial(
            jp.place_region, plant, case.region, structure=case.structure, solver=solver
        )
        design, first = first_call(call)
        times.append(median_time(call, 200))
        line = report(name, design.K, design.stats.steps, times[-1])
        print(f"{line}, first call {first:.1f} s")
    scaled, speed, start = first_feedback(case)
    region = case.region
    walls = -np.array([region.max_decay, region.min_decay]) / speed
    given = (scaled.A, scaled.B, mask, walls, region.min_damping, start)
    for name, metric in (("jaxpole's metric", True), ("the papers' metric", False)):
        call = partial(scipy_homotopy.follow, *given, barrier_metric=metric)
        (K, steps), seconds = call(), median_time(call, 3)
        K = scaled.gain(K @ np.linalg.inv(scaled.C))
        line = report(f"solve_ivp, {name}", K, steps, seconds)
        print(f"{line}, ratios {seconds / times[1]:.0f} and {seconds / times[2]:.0f}")


def main():
    exact_placement()
    power_system()
    print()


if __name__ == "__main__":
    print_machine()
    main()
