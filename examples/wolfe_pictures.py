"""Draws the Wolfe conditions for docs/line-search.md, into the folder given or else docs/images."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib import pyplot

import jaxwolfe

jax.config.update("jax_enable_x64", True)


def two_searches(phi, linesearches):
    figure, axes = pyplot.subplots(
        2, 2, sharex="col", height_ratios=[3, 2], figsize=(10, 5), layout="constrained"
    )
    for column, linesearch in zip(axes.T, linesearches, strict=True):
        jaxwolfe.plot(phi, 0.0, 1.0, linesearch=linesearch, ax=column)
    return figure


def cubic():
    searches = [
        f(0.25, 0.5, initial_step=3.5) for f in (jaxwolfe.weak_wolfe, jaxwolfe.strong_wolfe)
    ]
    return two_searches(lambda a: a**3 - 3 * a**2 - 4 * a, searches)


def kink():
    searches = [jaxwolfe.weak_wolfe(), jaxwolfe.strong_wolfe()]
    return two_searches(lambda a: jnp.abs(a - 1 / 3), searches)


def saddle():
    return jaxwolfe.plot(lambda a: a**4 / 4 - a**2, 0.0, 1.0).figure


def short_steps():
    k = np.arange(40.0)
    heights, steps = 1 / (k + 1), 1 / ((k + 1) * (k + 2))

    def judge(y, step):
        return jaxwolfe.check(lambda p: p[0] ** 2 + p[1] ** 2, (1.0, y), (0.0, -1.0), step)

    verdicts = jax.vmap(judge)(heights, steps)
    wolfe = np.asarray(verdicts.weak_curvature_margin) > -1e-12  # Step 8 is an exact tie.
    figure, (plane, margins) = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    x, y = np.meshgrid(np.linspace(-0.3, 1.4, 99), np.linspace(-0.3, 1.1, 99))
    plane.contour(x, y, x**2 + y**2, 12, colors="lightgrey")
    plane.plot(np.ones(wolfe.sum()), heights[wolfe], ".", label="Armijo and curvature hold")
    plane.plot(np.ones((~wolfe).sum()), heights[~wolfe], ".", label="only Armijo holds")
    plane.plot(0, 0, "k*", label="the minimum")
    plane.set(aspect="equal", xlabel="x", ylabel="y", title="The points creep to (1, 0)")
    plane.legend(loc="upper left")
    margins.plot(k, verdicts.armijo_margin / (2 * heights * steps), label="Armijo")
    margins.plot(k, verdicts.weak_curvature_margin / (2 * heights), label="curvature")
    margins.axhline(0, color="grey", linewidth=0.6)
    margins.set(
        xlabel="step number k", ylabel="relative margin", title="Below 0, a condition fails"
    )
    margins.legend()
    return figure


def paths():
    def rosenbrock(p):
        return 100 * (p[1] - p[0] ** 2) ** 2 + (1 - p[0]) ** 2

    def path(opt, start):
        def step(carry, _):
            p, state = carry
            updates, state = opt.update(jax.grad(rosenbrock)(p), state, p, value_fn=rosenbrock)
            return (optax.apply_updates(p, updates), state), p

        points = np.asarray(jax.lax.scan(step, (start, opt.init(start)), length=20_000)[1])
        return points[: np.argmax(np.abs(points - 1).max(1) < 1e-6) + 1]

    names = ["steepest_descent", "conjugate_gradient", "lbfgs", "bfgs", "newton"]
    figure, panels = pyplot.subplots(1, 5, sharey=True, figsize=(12, 3), layout="constrained")
    grid = np.meshgrid(np.linspace(-1.5, 1.5, 200), np.linspace(-0.5, 1.6, 200))
    for name, axes in zip(names, panels, strict=True):
        points = path(getattr(jaxwolfe, name)(), jnp.array([-1.2, 1.0]))
        axes.contour(*grid, rosenbrock(grid), np.geomspace(0.5, 500, 7), colors="lightgrey")
        axes.plot(*points.T, ".-", linewidth=0.7, markersize=4)
        axes.plot(1, 1, "k*")
        axes.set_title(f"{name}\n{len(points) - 1:,} steps")
    return figure


if __name__ == "__main__":
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else "docs/images")
    for draw in (cubic, short_steps, saddle, kink, paths):
        draw().savefig(folder / f"{draw.__name__}.png", dpi=90)
