"""Prints the tables of docs/benchmarks.md, on JAX's default device."""

import argparse
import warnings

import jax
import optax

from benchmarks.problems import workloads
from benchmarks.reliability import (
    ablation,
    cutest,
    everyday,
    held_out,
    minibatch,
    nist,
    relu,
    stiff,
    trust,
    trust_l1,
    trust_losses,
)
from benchmarks.speed import (
    answer,
    bounds,
    chain,
    fits,
    gpu,
    interfaces,
    l1,
    networks,
    scale,
    searches,
    soak,
    solves,
    training,
    warm,
)

USUAL = {
    "search": lambda _: searches.one_search(workloads.MAIN),
    "loop": lambda _: searches.optax_loop(),
    "converged": lambda _: searches.past_convergence(),
    "step": lambda _: searches.training_step(),
    "eager": lambda _: searches.eager(),
    "solve": lambda _: solves.batches(workloads.MAIN),
    "first": lambda _: (solves.first_calls(workloads.MAIN), searches.chain_compiling()),
    "everyday": lambda _: everyday.main(),
    "warm": lambda _: warm.main(),
    "far-bounds": lambda _: bounds.never_met(),
    "fits": lambda _: fits.main(),
    "single": lambda _: solves.single(),
    "tenfold": lambda _: scale.tenfold(),
    "cores": lambda _: scale.cores(),
    "million": lambda _: scale.million(),
    "minibatch": lambda _: minibatch.main(),
}

ON_CUTEST = {
    "cutest": lambda given: cutest.compare_solvers(given.picture),
    "cutest-searches": lambda _: cutest.compare_searches(),
    "cutest-bounds": lambda _: cutest.compare_bounded(),
    "cutest-float32": lambda _: cutest.count_false_successes(),
    "ablation": lambda given: ablation.main(given.nist, given.constants),
}

# These take many minutes each, so they run only when named.
LONG = ON_CUTEST | {
    "answer": lambda given: answer.main(given.jobs),
    "answer-tenfold": lambda given: answer.tenfold(given.jobs),
    "chain": lambda given: (chain.main(given.seed), minibatch.chains(), chain.step_times()),
    "interfaces": lambda _: interfaces.main(),
    "more": lambda _: solves.batches(workloads.MORE),
    "more-first": lambda _: solves.first_calls(workloads.MORE),
    "more-searches": lambda _: searches.one_search(workloads.MORE),
    "held-out": lambda _: held_out.main(),
    "bounds": lambda _: bounds.beside_jaxopt(),
    "gpu": lambda _: gpu.main(),
    "pool": lambda _: scale.accelerator_pool(),
    "networks": lambda given: networks.errors(given.widths, given.seeds),
    "kron-step": lambda _: networks.kron_step_cost(),
    "dense-step": lambda _: networks.step_cost(),
    "stiff": lambda _: stiff.main(),
    "l1": lambda _: l1.main(),
    "relu": lambda _: relu.main(),
    "soak": lambda _: soak.main(),
    "nist": lambda given: nist.main(given.nist),
    "trust": lambda given: (
        trust.replay(given.seed, given.draw) if given.draw else trust.main(given.seed)
    ),
    "trust-l1": lambda given: trust_l1.main(given.seed),
    "trust-losses": lambda given: trust_losses.main(given.seed),
    "training": lambda given: training.main(given.seed),
    "training-width": lambda given: training.widths(given.seed),
    "width": lambda _: solves.widths(),
    "slow": lambda _: solves.vmapped_optax(),
}

SECTIONS = USUAL | LONG
IN_FLOAT32 = "gpu", "minibatch", "relu", "networks", "kron-step", "nist", "cutest-float32"
IN_FLOAT32 += "interfaces", "chain", "training", "training-width"


def read_options():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}")
    parser.add_argument("--seed", type=int, default=0, help="for trust, chain and training")
    parser.add_argument("--draw", help="for trust: replay one draw, such as decay:17")
    widths = {"type": int, "nargs": "+", "choices": networks.BUDGETS, "default": networks.BUDGETS}
    parser.add_argument("--widths", **widths, help="for networks")
    parser.add_argument("--seeds", type=int, default=networks.SEEDS, help="for networks")
    parser.add_argument("--jobs", nargs="+", choices=answer.JOBS, help="for answer")
    parser.add_argument("--nist", help="for nist and ablation: the folder that holds Misra1a.dat")
    parser.add_argument("--picture", default="docs/images/cutest.png", help="for cutest")
    parser.add_argument("--constants", nargs="+", help="for ablation: termination.noise.MARGIN, …")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    if {"nist", "ablation"} & set(options.sections) and not options.nist:
        parser.error("nist and ablation need --nist, the folder of NIST's .dat files")
    return options


def main():
    options = read_options()
    if ON_CUTEST.keys() & options.sections:  # Its problems run on the host, inside a callback.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
        warnings.simplefilter("ignore")  # Overflows in them, and sif2jax asking for float64.
    print(f"JAX {jax.__version__}, Optax {optax.__version__}, {jax.devices()[0].device_kind}")
    for name in options.sections or USUAL:
        jax.config.update("jax_enable_x64", name not in IN_FLOAT32)
        SECTIONS[name](options)


if __name__ == "__main__":
    main()
