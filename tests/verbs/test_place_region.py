import numpy as np
import pytest
from scipy.signal import cont2discrete

import jaxpole as jp
from benchmarks.planted import REGION, planted_region, two_stations
from tests import judge

POWER, F8 = jp.examples.load("power_system"), jp.examples.load("f8")
HOMOTOPY = jp.GradientProjectionFlow(save_path=True)
EACH_SOLVER = pytest.mark.parametrize(
    "solver", [None, HOMOTOPY], ids=["default", "flow"]
)


def lands_inside(case, design):
    return judge.inside(
        judge.poles_of(case.plant, design.K), **judge.bounds(case.region)
    )


@pytest.mark.parametrize(
    "solver", [None, HOMOTOPY, jp.GradientProjectionFlow(hold_constraints=False)]
)
def test_power_system(solver):
    design = jp.place_region(
        POWER.plant, POWER.region, structure=POWER.structure, solver=solver
    )
    assert lands_inside(POWER, design) and design.margin > 0
    assert not design.K[0, 5:].any() and not design.K[1, :4].any()
    assert design.stats.method == (solver or jp.RegionContinuation()).name
    if solver:
        assert design.stats.steps <= 200 and design.stats.t == 1


@EACH_SOLVER
def test_f8(solver):
    assert lands_inside(F8, jp.place_region(F8.plant, F8.region, solver=solver))


def test_the_homotopy_stays_in_the_region_all_the_way():
    design = jp.place_region(F8.plant, F8.region, solver=HOMOTOPY)
    path = design.path
    assert (path.t[0], path.t[-1]) == (0, 1)
    assert judge.inside(path.poles, **judge.bounds(F8.region))
    assert judge.pole_error(F8.plant, design.K, path.poles[-1]) < 1e-5


@EACH_SOLVER
def test_a_stall_names_its_bounds_and_relax_reports_the_region_met(solver):
    # Through the roll angle alone no gain changes the trace, which is -3.1.
    A, B, C, _ = judge.matrices(F8.plant)
    plant, region = (A, B, C[[1, 1]]), jp.Region(2, min_damping=0.01)
    with pytest.raises(jp.PlacementError, match="active bounds: min_decay") as failure:
        jp.place_region(plant, region, solver=solver)
    stalled = failure.value.design
    assert stalled.status is jp.Status.STALLED and stalled.margin < 0
    if solver:
        assert 0 <= stalled.stats.t < 1 and "reached t" in stalled.message

    relaxed = jp.place_region(plant, region, solver=solver, relax=True)
    assert relaxed.status is jp.Status.APPROXIMATE and not relaxed.success
    assert judge.inside(
        judge.poles_of(plant, relaxed.K), **judge.bounds(relaxed.region)
    )
    assert 0 < relaxed.region.min_decay < 2
    assert str(relaxed.region) in relaxed.message
    if solver:
        assert relaxed.stats.t == 1


@EACH_SOLVER
def test_an_uncontrollable_mode_blocks_only_if_it_is_outside(solver):
    B, C = np.array([[1, 0], [0, 1], [1, 1], [0, 0]]), [[1, 0, 1, 1], [0, 1, 2, 0]]
    for mode in (0.0, -3.0):
        plant = (np.diag([1, 0.5, -1, mode]), B, C)
        design = jp.place_region(plant, F8.region, solver=solver, throw=False)
        assert design.success == (mode < 0)
        assert design.success == judge.inside(
            judge.poles_of(plant, design.K), **judge.bounds(F8.region)
        )
        assert list(design.fixed_modes) == ([] if mode else [0])


def test_stabilising_never_passes_a_marginal_loop():
    design = jp.place_region(([[0, 1], [0, 0]], [[0], [1]], [[1, 0]]), throw=False)
    assert not design.success


@EACH_SOLVER
@pytest.mark.slow
def test_discrete_plant_with_feedthrough_and_every_kind_of_bound(solver):
    dt, limits = 0.1, {**REGION, "max_frequency": 11}
    mask = np.ones((2, 2))
    A, B, C = planted_region(np.random.default_rng(0), 3, 0.2 * mask)
    plant = jp.System(*cont2discrete((A, B, C, 0.05 * mask), dt)[:4], dt=dt)
    region = jp.Region(**limits) & jp.Disc(0.5, 0.35)
    poles = judge.poles_of(plant, jp.place_region(plant, region, solver=solver).K)
    assert judge.inside(np.log(poles + 0j) / dt, **limits)
    assert np.all(np.abs(poles - 0.5) < 0.35)


@pytest.mark.parametrize(("solver", "share"), [(None, 0.98), (HOMOTOPY, 0.9)])
@pytest.mark.parametrize(("n", "mask"), [(4, np.ones((2, 2))), (20, two_stations(6))])
@pytest.mark.slow
def test_planted_regions_in_any_units(solver, share, n, mask):
    rng, solved, count = np.random.default_rng(n), 0, 30
    # The small problems share the F-8's compiled code, which has no bound on the left.
    limits = {**REGION, "max_decay": None} if mask.all() else REGION
    structure = None if mask.all() else jp.Pattern(mask)
    for _ in range(count):
        plant = judge.change_units(rng, *planted_region(rng, n, mask), decades=2)
        design = jp.place_region(
            plant,
            jp.Region(**limits),
            structure=structure,
            solver=solver,
            throw=False,
        )
        met = judge.inside(judge.poles_of(plant, design.K), **limits)
        assert met == design.success and not design.K[mask == 0].any()
        solved += met
    assert solved >= share * count
