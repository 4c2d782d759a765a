"""One search, and Optax loops with ours dropped in, beside Optax's zoom."""

import jax
import jax.numpy as jnp
import optax

import jaxwolfe
from benchmarks import optax_loops
from benchmarks.problems import workloads
from benchmarks.report import mean, ms, percent, table, times
from benchmarks.speed.timing import Timed, best_seconds, in_turn, race


def _negated(tree):
    return jax.tree.map(jnp.negative, tree)


def _race_one_search(work):
    """Each contender returns the new params and all that it reports besides."""

    def ours(x, data, value, grad):
        found = jaxwolfe.search(work.loss, x, _negated(grad), args=(data,), value=value, grad=grad)
        return found.params, found._replace(params=None)

    def theirs(x, data, value, grad):
        zoom, loss = optax_loops.zoom(), lambda x: work.loss(x, data)
        updates, state = zoom.update(
            _negated(grad), zoom.init(x), x, value=value, grad=grad, value_fn=loss
        )
        return optax.apply_updates(x, updates), state

    evaluate = jax.vmap(jax.value_and_grad(work.loss))
    value, grad = evaluate(work.starts, work.data)
    forms = [jax.vmap(ours), jax.vmap(theirs), in_turn(theirs)]
    contenders = [Timed(form, work.starts, work.data, value, grad) for form in forms]
    race(contenders, rounds=15)

    def meets_wolfe(params):
        new_value, new_grad = evaluate(params, work.data)
        moves = optax.tree.sub(params, work.starts)
        slope, new_slope = (jax.vmap(optax.tree.vdot)(g, moves) for g in (grad, new_grad))
        return jnp.mean((new_value <= value + 1e-4 * slope) & (abs(new_slope) <= -0.9 * slope))

    return contenders, [meets_wolfe(contender.result[0]) for contender in contenders]


def one_search(makers):
    rows, ratios = [], []
    for make in makers:
        with workloads.loaded(make) as work:
            contenders, shares = _race_one_search(work)
        ours, vmapped, mapped = contenders
        ratios.append(
            [
                vmapped.seconds / ours.seconds,
                min(vmapped.seconds, mapped.seconds) / ours.seconds,
                ours.compile_seconds / vmapped.compile_seconds,
            ]
        )
        cells = [f"{ms(c.seconds)} ({percent(s)})" for c, s in zip(contenders, shares, strict=True)]
        rows.append([f"`{make.__name__}`", *cells, *map(times, ratios[-1])])
    rows.append(
        ["mean", "", "", "", *(times(mean(column)) for column in zip(*ratios, strict=True))]
    )
    header = ["workload", "jaxwolfe", "`vmap` zoom", "`lax.map` zoom", "against `vmap`"]
    header += ["against the faster", "compile time, ours / `vmap`"]
    table("One batched search (share that meets strong Wolfe)", header, rows)


def optax_loop():
    work = workloads.logistic(128)
    ours = {"opt": optax.lbfgs(linesearch=jaxwolfe.strong_wolfe())}
    variants = {
        "Optax's zoom": {},
        "`strong_wolfe`": ours,
        "`strong_wolfe`, our `value_and_grad_from_state`": ours
        | {"from_state": jaxwolfe.value_and_grad_from_state},
    }

    def loop(options):
        def solve(x, data):
            return optax_loops.optax_loop(lambda x: work.loss(x, data), x, work.gtol, **options)

        return Timed(jax.vmap(solve), work.starts, work.data)

    loops = [loop(options) for options in variants.values()]
    race(loops, rounds=3)
    rows = [
        [
            name,
            ms(run.seconds),
            percent(work.share_solved(run.result)),
            times(loops[0].seconds / run.seconds),
        ]
        for name, run in zip(variants, loops, strict=True)
    ]
    table(
        "`vmap` of an `optax.lbfgs` loop, 128 `logistic` problems",
        ["search", "time", "solved", "speed-up"],
        rows,
    )


def _sweep_of_runs(loss, starts, data, linesearch, from_state, steps):
    opt = optax.lbfgs(linesearch=linesearch)

    def run(x, data):
        step = optax_loops.training_step(opt, lambda x: loss(x, data), from_state)
        return loss(jax.lax.fori_loop(0, steps, lambda _, c: step(c), (x, opt.init(x)))[0], data)

    return Timed(jax.vmap(run), starts, data)


def past_convergence(steps=300):
    """`vmap` of an `optax.lbfgs` loop of fixed length, in float32. Most runs converge early."""
    rows = []
    for make in workloads.MAIN:
        with jax.enable_x64(False):
            work = make(32)
            variants = [
                (optax_loops.zoom(), optax.value_and_grad_from_state),
                (jaxwolfe.strong_wolfe(), optax.value_and_grad_from_state),
                (jaxwolfe.strong_wolfe(), jaxwolfe.value_and_grad_from_state),
            ]
            runs = [_sweep_of_runs(work.loss, work.starts, work.data, *v, steps) for v in variants]
            race(runs, rounds=3)
        zoom, *ours = runs
        # A minimum of 0 leaves only rounding, which is no difference.
        excess = (ours[0].result - zoom.result) / jnp.maximum(abs(zoom.result), 1e-3)
        cells = [f"{ms(run.seconds)}, {times(zoom.seconds / run.seconds)}" for run in ours]
        rows.append(
            [f"`{make.__name__}`", ms(zoom.seconds), *cells, f"{jnp.sum(~(excess <= 1e-5))}"]
            + [f"{jnp.sum(excess < -1e-5)}"]
        )
    header = ["workload", "Optax's zoom", "`strong_wolfe()`", "and our `value_and_grad_from_state`"]
    header += ["runs that end higher", "lower"]
    table(f"32 runs of {steps} steps under `vmap`", header, rows)


def training_step():
    """The first ten steps from one start, since some searches need more trials than others."""
    with jax.enable_x64(False):
        loss, params = workloads.network()
        steps = []
        for linesearch in (jaxwolfe.strong_wolfe(), optax_loops.zoom()):
            opt = optax.lbfgs(linesearch=linesearch)
            steps.append(Timed(optax_loops.training_step(opt, loss), (params, opt.init(params))))

        def ten(step):
            (carry,) = step.args
            for _ in range(10):
                carry = step.compiled(carry)
            return carry[0]

        seconds = best_seconds([lambda step=step: ten(step) for step in steps])
        rows = [
            [name, ms(time / 10), f"{step.scratch_bytes / 2**20:.1f} MiB", f"{loss(ten(step)):.4f}"]
            for name, time, step in zip(
                ["`strong_wolfe`", "Optax's zoom"], seconds, steps, strict=True
            )
        ]
    rows.append(
        [
            "ours / Optax",
            times(seconds[0] / seconds[1]),
            times(steps[0].scratch_bytes / steps[1].scratch_bytes),
            "",
        ]
    )
    header = ["search", "time a step", "working memory", "loss after 10 steps"]
    table("One `optax.lbfgs` training step on `network`", header, rows)


def eager():
    work = workloads.rosenbrock(1)
    x, ours, zoom = work.starts[0], jaxwolfe.strong_wolfe(), optax_loops.zoom()

    def loss(x):
        return work.loss(x, None)

    value, grad = jax.value_and_grad(loss)(x)
    known, states = {"value": value, "grad": grad}, (ours.init(x), zoom.init(x))
    calls = {
        "`jaxwolfe.search`": lambda: jaxwolfe.search(loss, x, -grad, **known),
        "`strong_wolfe().update`": lambda: ours.update(-grad, states[0], x, value_fn=loss, **known),
        "Optax's zoom `update`": lambda: zoom.update(-grad, states[1], x, value_fn=loss, **known),
    }
    seconds = best_seconds(list(calls.values()), rounds=5)
    rows = [[name, ms(s), times(seconds[-1] / s)] for name, s in zip(calls, seconds, strict=True)]
    table("A repeated call outside `jit`", ["call", "time", "speed-up"], rows)


def _chain_loop(work, search, from_state, steps=50):
    opt = optax.chain(optax.sgd(1.0), search)

    def run(x, data):
        step = optax_loops.training_step(opt, lambda x: work.loss(x, data), from_state)
        return jax.lax.fori_loop(0, steps, lambda _, c: step(c), (x, opt.init(x)))[0]

    return run


def chain_compiling():
    """Tracing and compiling a loop of `chain(sgd, search)`, alone and under `vmap`."""
    rows = []
    for make in workloads.MAIN:
        with jax.enable_x64(False):
            work, cells = make(64), []
            ours = _chain_loop(work, jaxwolfe.strong_wolfe(), jaxwolfe.value_and_grad_from_state)
            theirs = _chain_loop(work, optax_loops.zoom(), optax.value_and_grad_from_state)
            batch = work.starts, work.data
            for form, args in [(jax.jit, jax.tree.map(lambda x: x[0], batch)), (jax.vmap, batch)]:
                rounds = [
                    [Timed(form(loop), *args).compile_seconds for loop in (ours, theirs)]
                    for _ in range(3)
                ]
                mine, peer = map(min, zip(*rounds, strict=True))
                cells.append(f"{mine:.1f} s, {times(mine / peer)}")
        rows.append([f"`{make.__name__}`", *cells])
    table("Compiling a chain's loop, over Optax's", ["workload", "alone", "under `vmap`"], rows)
