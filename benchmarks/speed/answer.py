"""The time to the answer of whole jobs, compiling included. Each run has a process of its own."""

import functools
import json
import re
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV, PoissonRegressor
from threadpoolctl import threadpool_limits

import jaxwolfe
from benchmarks.problems import jobs
from benchmarks.report import table, times
from benchmarks.speed import forms
from benchmarks.speed.forms import FOLDS
from benchmarks.speed.timing import in_turn


def _stacked(fits):
    return {
        name: np.stack(leaves) for name, leaves in zip("wb", zip(*fits, strict=True), strict=True)
    }


def sklearn_path(job):
    model, fits = LogisticRegression(tol=job.gtol, max_iter=10_000, warm_start=True), []
    for decay in job.settings:
        model.set_params(C=1 / float(decay * len(job.data[1]))).fit(*job.data)
        fits.append((model.coef_.T.copy(), model.intercept_.copy()))
    return _stacked(fits)


def sklearn_folds(job):
    strengths, fold = 1 / (job.settings * len(job.data[1])), np.arange(len(job.data[1])) % FOLDS
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(FOLDS)]
    options = {"scoring": "neg_log_loss", "tol": job.gtol, "max_iter": 10_000}
    model = LogisticRegressionCV(Cs=strengths, cv=splits, **options).fit(*job.data)
    decay = 1 / (np.ravel(model.C_)[:1] * len(fold))
    return _stacked([(model.coef_.T, model.intercept_)]), decay


def sklearn_process(job):
    def fit(logs):
        variance, *lengths, noise = np.exp(np.float64(logs))
        kernel = variance * kernels.RBF(lengths) + kernels.WhiteKernel(noise)
        return GaussianProcessRegressor(kernel, alpha=1e-3).fit(*job.data).kernel_.theta

    return np.stack(list(map(fit, job.settings)))


def sklearn_poisson(job):
    options = {"tol": job.gtol, "max_iter": 10_000}
    models = [PoissonRegressor(alpha=float(a), **options).fit(*job.data) for a in job.settings]
    return _stacked([(model.coef_, model.intercept_) for model in models])


def _from_cold(**others):
    return {
        "`sweep`": functools.partial(forms.ours_from_cold, mapped=jaxwolfe.sweep),
        "`vmap`": functools.partial(forms.ours_from_cold, mapped=jax.vmap),
        "Optax, `lax.map`": functools.partial(forms.optax_from_cold, mapped=in_turn),
        "Optax, `vmap`": functools.partial(forms.optax_from_cold, mapped=jax.vmap),
    } | others


ALONG_A_PATH = {
    "`path`": lambda job: forms.our_path(job, *job.data),
    "Optax, `lax.scan`": lambda job: jax.jit(functools.partial(forms.optax_path, job))(*job.data),
    "scikit-learn": sklearn_path,
}
IN_FOLDS = {
    "`sweep` of `path`": functools.partial(
        forms.cross_validated, path=forms.our_path, mapped=forms.by_sweep
    ),
    "Optax, `lax.scan`": functools.partial(
        forms.cross_validated, path=forms.optax_path, mapped=forms.by_loop
    ),
    "scikit-learn": sklearn_folds,
}
JOBS = {
    "probe": (jobs.probe, _from_cold()),
    "probe-path": (jobs.probe, ALONG_A_PATH),
    "digits-folds": (jobs.digits, IN_FOLDS),
    "large-folds": (jobs.large_folds, IN_FOLDS),
    "process": (jobs.gaussian_process, _from_cold(**{"scikit-learn": sklearn_process})),
    "claims": (jobs.claims, _from_cold(**{"scikit-learn": sklearn_poisson})),
    "ratings": (jobs.ratings, _from_cold()),
}


def _measure(name, contender, scale):
    """The clock starts once the libraries are imported and the data are in memory."""
    warnings.simplefilter("ignore")
    make, contenders = JOBS[name]
    job = make(int(scale))
    jax.devices()
    # The threads of NumPy and SciPy compete for the cores, and slow scikit-learn up to 20 times.
    threadpool_limits(1, "blas")
    started = time.perf_counter()
    found = jax.device_get(contenders[contender](job))
    seconds = time.perf_counter() - started
    # Unlike `getrusage`, this does not count the process that started this one.
    peak = 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1])
    params, settings = found if isinstance(found, tuple) else (found, job.settings)
    check = jax.jit(lambda rows, data: jax.lax.map(lambda row: job.loss(*row, *data), rows))
    losses = check((params, settings), job.data)
    return {"seconds": seconds, "peak": peak, "loss": float(jnp.mean(losses))}


def measured(name, contender, scale=1):
    command = [sys.executable, "-m", __name__, name, contender, str(scale)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _cells(run):
    return [f"{run['seconds']:.1f} s", f"{run['peak'] / 1e9:.2f} GB", f"{run['loss']:.5f}"]


def main(names):
    rows = []
    for name in names or JOBS:
        runs = {contender: measured(name, contender) for contender in JOBS[name][1]}
        first = next(iter(runs.values()))["seconds"]
        for contender, run in runs.items():
            rows.append([f"`{name}`", contender, *_cells(run), times(run["seconds"] / first)])
    header = ["job", "by", "time", "peak memory", "mean loss", "time over the job's first row"]
    table("The time to the answer, with compiling", header, rows)


def tenfold(names):
    rows = [
        [f"`{name}`", *_cells(measured(name, next(iter(JOBS[name][1])), 10))]
        for name in names or JOBS
    ]
    table("Our first form at ten times the rows", ["job", "time", "peak memory", "mean loss"], rows)


if __name__ == "__main__":
    print(json.dumps(_measure(*sys.argv[1:])))
