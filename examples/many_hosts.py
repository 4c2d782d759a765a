"""One sweep over several processes.

python examples/many_hosts.py            two processes on this machine, on 127.0.0.1
python examples/many_hosts.py --cluster  one process of a job whose launcher JAX knows

On a CPU, JAX exchanges the results over the address of the host's name.
"""

import argparse
import os
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxwolfe

TIME_LIMIT = 120


def run_sweep():
    """Every process passes all the problems and gets all the results."""

    def fit(target):
        return jaxwolfe.minimize(lambda x: jnp.cosh(x - target), 0.0)

    targets = np.linspace(-2, 2, 101)
    fits = jaxwolfe.sweep(fit, chunk_size=60)(targets)
    error = np.abs(np.asarray(fits.params) - targets).max()
    print(
        f"process {jax.process_index()} of {jax.process_count()}: "
        f"{np.sum(np.asarray(fits.success))} solved, largest error {error:.4f}"
    )


def launch_two():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [sys.executable, __file__, "--port", str(port), "--rank"]
    on_cpu = os.environ | {"JAX_PLATFORMS": "cpu"}
    workers = [subprocess.Popen([*command, rank], env=on_cpu) for rank in "01"]
    try:
        return any(worker.wait(TIME_LIMIT) for worker in workers)
    finally:
        for worker in workers:
            worker.kill()


def join_locally(port, rank):
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=rank,
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        initialization_timeout=TIME_LIMIT,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cluster", action="store_true")
    parser.add_argument("--port", type=int)
    parser.add_argument("--rank", type=int)
    options = parser.parse_args()
    if options.cluster:
        jax.distributed.initialize()
    elif options.rank is not None:
        join_locally(options.port, options.rank)
    else:
        sys.exit(launch_two())
    run_sweep()
