"""Prints the speed and memory tables of docs/benchmarks.md, on JAX's default device."""

import argparse

import jax
import optax

from benchmarks import (
    bounds,
    everyday,
    fits,
    held_out,
    l1,
    minibatch,
    networks,
    relu,
    scale,
    searches,
    soak,
    solves,
    stiff,
    trust,
    trust_l1,
    warm,
    workloads,
)


def main():
    sections = {
        "search": lambda: searches.one_search(workloads.MAIN),
        "loop": searches.optax_loop,
        "converged": searches.past_convergence,
        "step": searches.training_step,
        "eager": searches.eager,
        "solve": lambda: solves.batches(workloads.MAIN),
        "first": lambda: solves.first_calls(workloads.MAIN),
        "everyday": everyday.main,
        "warm": warm.main,
        "far-bounds": bounds.never_met,
        "fits": fits.main,
        "single": solves.single,
        "tenfold": scale.tenfold,
        "cores": scale.cores,
        "million": scale.million,
        "minibatch": minibatch.main,
    }
    usual = list(sections)
    # These take many minutes each, so they run only when named.
    sections["more"] = lambda: solves.batches(workloads.MORE)
    sections["more-first"] = lambda: solves.first_calls(workloads.MORE)
    sections["more-searches"] = lambda: searches.one_search(workloads.MORE)
    sections["held-out"] = held_out.main
    sections["bounds"] = bounds.beside_jaxopt
    sections["pool"] = scale.accelerator_pool
    sections["networks"] = lambda: networks.errors(options.widths, options.seeds)
    sections["kron-step"] = networks.kron_step_cost
    sections["stiff"] = stiff.main
    sections["dense-step"] = networks.step_cost
    sections["l1"] = l1.main
    sections["relu"] = relu.main
    sections["soak"] = soak.main
    sections["trust"] = lambda: (
        trust.replay(options.seed, options.draw) if options.draw else trust.main(options.seed)
    )
    sections["trust-l1"] = lambda: trust_l1.main(options.seed)
    sections["width"] = solves.widths
    sections["slow"] = solves.vmapped_optax
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    parser.add_argument("--seed", type=int, default=0, help="for trust")
    parser.add_argument("--draw", help="for trust: replay one draw, such as decay:17")
    widths = {"type": int, "nargs": "+", "choices": networks.BUDGETS, "default": networks.BUDGETS}
    parser.add_argument("--widths", **widths, help="for networks")
    parser.add_argument("--seeds", type=int, default=networks.SEEDS, help="for networks")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")

    jax.config.update("jax_enable_x64", True)
    print(f"JAX {jax.__version__}, Optax {optax.__version__}, {jax.devices()[0].device_kind}")
    for name in options.sections or usual:
        with jax.enable_x64(name not in ("minibatch", "relu", "networks", "kron-step")):
            sections[name]()


if __name__ == "__main__":
    main()
