"""Bounded batches beside JAXopt's L-BFGS-B, and the cost of bounds that are never met."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxwolfe
from benchmarks import peers
from benchmarks.problems import workloads
from benchmarks.report import ms, percent, table, times
from benchmarks.speed.timing import Timed, in_turn, race


def unmixing(size=2048):
    """Non-negative amounts of 8 overlapping spectra in 64 channels."""
    rng, channels = np.random.default_rng(0), np.linspace(0, 1, 64)
    spectra = np.exp(-(((channels[:, None] - np.linspace(0.1, 0.9, 8)) / 0.12) ** 2))
    amounts = rng.uniform(0, 1, (size, 8)) * (rng.random((size, 8)) < 0.4)
    observed = jnp.asarray(amounts @ spectra.T + 0.02 * rng.normal(size=(size, 64)))
    starts = jnp.full((size, 8), 0.5)
    return (
        workloads.Workload(lambda x, y: jnp.sum((spectra @ x - y) ** 2), starts, observed),
        0,
        np.inf,
    )


def boxed_poisson():
    return workloads.poisson(), -0.1, 0.1


def _ours(work, **box):
    def solve(x, data):
        return jaxwolfe.minimize(work.loss, x, args=(data,), gtol=work.gtol, **box)

    return Timed(jax.vmap(solve), work.starts, work.data)


def _compare(work, lower, upper):
    def theirs(x, data):
        return peers.jaxopt_bounded(lambda x: work.loss(x, data), x, work.gtol, lower, upper)

    def cell(run, params):
        grads = jax.vmap(jax.grad(work.loss))(params, work.data)
        solved = np.abs(np.clip(params - grads, lower, upper) - params).max(1) <= work.gtol
        return f"{ms(run.seconds)} ({percent(solved.mean())})"

    ours = _ours(work, lower=lower, upper=upper)
    forms = {"vmap": jax.vmap, "lax.map": in_turn}
    rivals = {name: Timed(form(theirs), work.starts, work.data) for name, form in forms.items()}
    race([ours, *rivals.values()], rounds=3)
    name, params = min(rivals, key=lambda name: rivals[name].seconds), ours.result.params
    active, peer = np.mean((params == lower) | (params == upper)), rivals[name]
    cells = cell(ours, params), f"{cell(peer, peer.result)}, `{name}`"
    return [f"{active:.0%}", *cells, times(peer.seconds / ours.seconds)]


def beside_jaxopt():
    rows = [[f"`{make.__name__}`", *_compare(*make())] for make in (unmixing, boxed_poisson)]
    header = ["workload", "on a bound", "`jit(vmap)`", "`jaxopt.LBFGSB`", "speed-up"]
    table("Bounded batches (share solved)", header, rows)


def never_met():
    rows = []
    for make in workloads.MAIN:
        work = make()
        free, boxed = _ours(work), _ours(work, lower=-1e9, upper=1e9)
        race([free, boxed], rounds=7)
        rows.append([f"`{make.__name__}`", times(boxed.seconds / free.seconds)])
    table("Bounds that are never met", ["workload", "time, against none"], rows)
