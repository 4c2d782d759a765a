"""Trust, as a number: how often a fit with default options is wrong beside `success`."""

import collections
import functools
import warnings
from typing import NamedTuple

import jax
import numpy as np
from scipy import optimize

import jaxwolfe
from benchmarks.problems import trust_models
from benchmarks.reliability.trust_judge import GAIN, Judge
from benchmarks.report import table

DRAWS = 100
RIGHT, WRONG, WRONG_ERRORS, FAILED = "right", "wrong but `success`", "wrong error bars", "failures"
GROUPS = {
    "The models that the library was tuned on": trust_models.TUNED_ON,
    "The models that were held out": trust_models.HELD_OUT,
    "A model whose gradient is NaN": trust_models.NAN_GRADIENT,
}


class Answer(NamedTuple):
    params: np.ndarray
    success: bool
    status: str
    num_evals: int
    errors: np.ndarray | None = None


def by_minimize(model, start, x, y, **bounds):
    return jaxwolfe.minimize(model.loss, start, args=(x, y), **bounds)


def by_curve_fit(model, start, x, y, **bounds):
    return jaxwolfe.curve_fit(model.function, x, y, start, **bounds)


def ours(fit, dtype, judge, draws):
    """The answers of `fit` under `vmap`: one batch with bounds, and one without."""
    answers = {}
    for is_bounded in {draw.is_bounded for draw in draws}:
        batch = {i: draw for i, draw in enumerate(draws) if draw.is_bounded == is_bounded}
        x, y, start, lower, upper, *_ = (
            np.array(field, dtype) for field in zip(*batch.values(), strict=True)
        )
        bounds = {"lower": lower, "upper": upper} if is_bounded else {}
        with jax.enable_x64(dtype == np.float64):
            solve = jax.jit(jax.vmap(functools.partial(fit, judge.model)))
            fits = jax.device_get(solve(start, x, y, **bounds))
        errors = getattr(fits, "standard_errors", [None] * len(batch))
        for row, index in enumerate(batch):
            ending = fits.success[row], jaxwolfe.Status(fits.status[row]).name, fits.num_evals[row]
            answers[index] = Answer(fits.params[row].astype(float), *ending, errors[row])
    return [answers[index] for index in range(len(draws))]


def scipy_minimize(judge, draws):
    """With the exact gradient: BFGS, or L-BFGS-B where there are bounds."""
    for draw in draws:
        bounds = optimize.Bounds(draw.lower, draw.upper) if draw.is_bounded else None
        fit = optimize.minimize(
            judge.loss_and_grad, draw.start, (draw.x, draw.y), jac=True, bounds=bounds
        )
        yield Answer(fit.x, fit.success, fit.message, fit.nfev)


def scipy_curve_fit(judge, draws):
    def curve(x, *params):
        return judge.curve(np.array(params), x)

    for draw in draws:
        try:
            params, covariance, info, message, _ = optimize.curve_fit(
                curve, draw.x, draw.y, draw.start, bounds=(draw.lower, draw.upper), full_output=True
            )
            yield Answer(params, True, message, info["nfev"], np.sqrt(np.diag(covariance)))
        except (RuntimeError, ValueError) as error:
            yield Answer(draw.start, False, str(error), 0)


CONTENDERS = {
    "`minimize`, float32": functools.partial(ours, by_minimize, np.float32),
    "`minimize`, float64": functools.partial(ours, by_minimize, np.float64),
    "SciPy's `minimize`": scipy_minimize,
    "`curve_fit`, float32": functools.partial(ours, by_curve_fit, np.float32),
    "`curve_fit`, float64": functools.partial(ours, by_curve_fit, np.float64),
    "SciPy's `curve_fit`": scipy_curve_fit,
}


def outcome(judge, draw, answer):
    if not answer.success:
        return FAILED
    if not judge.gain(draw, answer.params) <= GAIN:
        return WRONG
    if answer.errors is None or judge.errors_are_right(draw, answer.params, answer.errors):
        return RIGHT
    return WRONG_ERRORS


def measure(model, seed, indices, contenders=CONTENDERS):
    """Each contender's outcomes with their evaluations, and the number of draws dropped."""
    judge, results = Judge(model), {}
    draws = {index: trust_models.draw(model, seed, index) for index in indices}
    draws = {index: draw for index, draw in draws.items() if judge.fits_float32(draw)}
    for name in contenders:
        if "curve_fit" in name and not model.is_curve:
            continue
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            warnings.simplefilter("ignore", optimize.OptimizeWarning)
            answers = list(CONTENDERS[name](judge, list(draws.values())))
        results[name] = []
        for (index, draw), answer in zip(draws.items(), answers, strict=True):
            results[name].append((found := outcome(judge, draw, answer), answer.num_evals))
            if found != RIGHT and "SciPy" not in name:
                print(
                    f"--seed {seed} --draw {model.name}:{index}  {name}: {found}, {answer.status}"
                )
    return results, len(indices) - len(draws)


def replay(seed, name):
    """Print the draw `name`, such as "decay:17", and every contender's answer to it."""
    model, index = name.split(":")
    judge = Judge(trust_models.MODELS[model])
    draw = trust_models.draw(judge.model, seed, int(index))
    print(draw, f"\nThe minimum next to the truth: {judge.polish(draw, draw.truth)}")
    for contender, solve in CONTENDERS.items():
        if judge.model.is_curve or "curve_fit" not in contender:
            (answer,) = solve(judge, [draw])
            print(f"{contender}: {outcome(judge, draw, answer)}, {answer}")


def main(seed):
    for title, models in GROUPS.items():
        results, dropped = collections.defaultdict(list), 0
        for model in models:
            found, count = measure(model, seed, range(DRAWS))
            dropped += count
            for name in found:
                results[name] += found[name]
        rows = []
        for name, found in results.items():
            outcomes, evals = zip(*found, strict=True)
            counts = [outcomes.count(kind) for kind in (WRONG, WRONG_ERRORS, FAILED)]
            counts[1] = counts[1] if "curve_fit" in name else ""
            rows.append([name, len(found), *counts, f"{np.median(evals):.0f}"])
        header = ["", "fits", WRONG, WRONG_ERRORS, FAILED, "median evaluations"]
        table(f"{title}; {dropped} draws dropped, as float32 cannot hold them", header, rows)
