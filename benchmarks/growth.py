"""Success and time on planted problems, by size: python -m benchmarks.growth"""

from functools import partial

import numpy as np

import jaxpole as jp
from tests import judge

from .planted import REGION, planted_poles, planted_region, two_stations
from .timing import print_machine, timed


def report(label, calls, is_right):
    _, first = timed(calls[0])
    # Up to 64 states, further calls bring in the optimised code.
    for call in calls[1:4] if len(calls) > 3 else ():
        call()
    runs = [timed(call) for call in calls]
    solved = sum(is_right(design) for design, _ in runs)
    each = [1e3 * seconds for _, seconds in runs]
    times = (
        f"{np.median(each):.0f} and {np.mean(each):.0f} ms, first call {first:.0f} s"
    )
    print(f"  {label:48} {solved}/{len(runs)}, {times}")


def main():
    print("Planted problems: solved, and the median and the mean time")
    for n, m, count in ((10, 4, 100), (20, 6, 100), (50, 10, 40), (100, 14, 5)):
        rng = np.random.default_rng(0)
        report(
            f"exact to 1e-6, ({n}, {m})",
            [
                partial(jp.place_output, *planted_poles(rng, n, m), throw=False)
                for _ in range(count)
            ],
            lambda design: (
                judge.pole_error(design.plant, design.K, design.targets) < 1e-6
            ),
        )
    sizes = ((4, 2, 50), (10, 4, 50), (20, 6, 50), (50, 10, 5), (100, 14, 3))
    for solver in (jp.RegionContinuation(), jp.GradientProjectionFlow()):
        for n, m, count in sizes[
            : 3 if isinstance(solver, jp.GradientProjectionFlow) else 5
        ]:
            masks = {"full": np.ones((m, m)), "two stations": two_stations(m)}
            for kind, mask in list(masks.items())[: 2 if n <= 20 else 1]:
                rng = np.random.default_rng(0)
                design = partial(
                    jp.place_region,
                    region=jp.Region(**REGION),
                    structure=jp.Pattern(mask),
                    solver=solver,
                    throw=False,
                )
                report(
                    f"{solver.name}, ({n}, {m}), {kind}",
                    [
                        partial(design, planted_region(rng, n, mask))
                        for _ in range(count)
                    ],
                    lambda design: judge.inside(
                        judge.poles_of(design.plant, design.K), **REGION
                    ),
                )
    print()


if __name__ == "__main__":
    print_machine()
    main()
