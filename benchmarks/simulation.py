"""A batch of simulations beside python-control: python -m benchmarks.simulation [RUNS]

A PID at 100 Hz lifts a pendulum with a weak motor, to a different angle in each run.
python-control cannot join a sampled controller to a continuous plant, so it gets the
continuous PID with the same limit and anti-windup, which is the easier job. It runs a
sample of the batch, and its time is scaled up.
"""

import sys

import control
import jax
import jax.numpy as jnp
import numpy as np

import jaxpole as jp

from .timing import in_turn, median_time, print_machine, timed

KP, KI, KD, FILTER, TORQUE, DT, DURATION = 30.0, 40.0, 5.0, 0.02, 12.0, 0.01, 5.0
PEER_RUNS = 20


def pendulum(x, u, sin=jnp.sin):
    return [x[1], u[0] - 0.5 * x[1] - 9.81 * sin(x[0])]


def ours():
    model = jp.linearize(pendulum, [0, 0], [0], lambda x, u: x[0])
    pid = jp.System(
        np.diag([0, -1 / FILTER]), [1, 1 / FILTER], [KI, -KD / FILTER], KP + KD / FILTER
    )
    law = jp.DigitalController(jp.output_servo(model, pid), DT, saturation=TORQUE)

    def angle(r):
        options = {"reference": r, "x0": [0, 0], "output": lambda x, u: x[0]}
        return jp.simulate(pendulum, law, DURATION, **options).y[:, 0]

    return jax.jit(jax.vmap(angle))


def peer(**tolerances):
    def rates(t, x, r, params):
        error, (integral, filtered) = r[0] - x[0], x[2:]
        slope = (error - filtered) / FILTER
        v = KP * error + integral + KD * slope
        u = min(max(v, -TORQUE), TORQUE)
        unwinding = (KI / KD) ** 0.5 * (u - v)
        return [*pendulum(x, [u], np.sin), KI * error + unwinding, slope]

    loop = control.nlsys(rates, lambda t, x, r, _: x[:1], inputs=1, outputs=1, states=4)
    t = DT * np.arange(round(DURATION / DT) + 1)
    return lambda references: np.array(
        [
            control.input_output_response(loop, t, r, solve_ivp_kwargs=tolerances).y[0]
            for r in references
        ]
    )


def main(runs=1000):
    jax.config.update("jax_enable_x64", True)
    references = np.linspace(0.2, 2.5, runs)
    stride = max(runs // PEER_RUNS, 1)
    batch, sample = ours(), references[::stride]
    angles, first = timed(lambda: batch(references))
    print(
        f"{runs} runs of {angles.shape[1]} samples; the first call takes {first:.1f} s"
    )
    print(
        f"  python-control {control.__version__}     jaxpole      peer  ratio  difference"
    )
    for name, tolerances in (
        ("at our rtol of 1e-8", {"rtol": 1e-8, "atol": 1e-8}),
        ("at its default, 1e-3", {}),
    ):
        loop = peer(**tolerances)
        gap = np.abs(loop(sample) - angles[::stride]).max()
        own, other = in_turn(
            [
                lambda: median_time(lambda: batch(references), 1),
                lambda loop=loop: timed(lambda: loop(sample))[1] * runs / len(sample),
            ],
            3,
        )
        print(
            f"  {name:24}{own:8.3f} s {other:7.1f} s {other / own:6.0f} {gap:7.0e} rad"
        )
    print()


if __name__ == "__main__":
    print_machine()
    main(*map(int, sys.argv[1:]))
