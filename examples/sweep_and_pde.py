"""Two runs beside Optax: a sweep of 256 logistic regressions, and a network that solves a PDE.

The data of the sweep is the Wisconsin Diagnostic Breast Cancer set (Wolberg, Street and
Mangasarian), as shipped with scikit-learn.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_breast_cancer
from sklearn.model_selection import train_test_split

import jaxwolfe

jax.config.update("jax_enable_x64", True)
EVALUATIONS, GTOL, VISCOSITY = 1500, 1e-6, 0.05

# The sweep: one logistic regression for each strength of the penalty.
x, y = load_breast_cancer(return_X_y=True)
x_train, x_test, y_train, y_test = train_test_split(x, 2.0 * y - 1, random_state=0)
x_train, x_test = ((part - x_train.mean(0)) / x_train.std(0) for part in (x_train, x_test))
decays = jnp.logspace(1, -4, 256)
start = jnp.zeros(x.shape[1])


def log_loss(w, x, y):
    return jnp.mean(jax.nn.softplus(-y * (x @ w)))


def loss(w, decay):
    return log_loss(w, x_train, y_train) + decay / 2 * jnp.sum(w**2)


def optax_loop(linesearch, from_state):
    opt = optax.lbfgs(linesearch=linesearch)

    def fit(decay):
        def step(carry):
            w, state = carry
            value, grad = from_state(loss)(w, decay, state=state)
            updates, state = opt.update(
                grad, state, w, value=value, grad=grad, value_fn=loss, decay=decay
            )
            return optax.apply_updates(w, updates), state

        def unfinished(carry):
            count, grad = (optax.tree.get(carry[1], name) for name in ("count", "grad"))
            return (count == 0) | ((count < 1000) & (jnp.abs(grad).max() > GTOL))

        return jax.lax.while_loop(unfinished, step, (start, opt.init(start)))[0]

    return fit


def minimize(decay):
    return jaxwolfe.minimize(loss, start, args=(decay,), gtol=GTOL).params


def path(decays):
    return jaxwolfe.path(loss, start, decays, gtol=GTOL).params


def batched(fit):
    return jax.jit(jax.vmap(fit))


def timed(run):
    began = time.perf_counter()
    return run(decays).block_until_ready(), time.perf_counter() - began


zoom = optax.scale_by_zoom_linesearch(30, initial_guess_strategy="one")
by_zoom = optax_loop(zoom, optax.value_and_grad_from_state)
by_wolfe = optax_loop(jaxwolfe.strong_wolfe(), jaxwolfe.value_and_grad_from_state)
forms = {
    "lax.map optax.lbfgs, zoom": jax.jit(lambda decays: jax.lax.map(by_zoom, decays)),
    "vmap optax.lbfgs, zoom": batched(by_zoom),
    "the same, strong_wolfe": batched(by_wolfe),
    "vmap jaxwolfe.minimize": batched(minimize),
    "sweep of it, all cores": jaxwolfe.sweep(minimize),
    "jaxwolfe.path": jax.jit(path),
}

print(
    f"{len(decays)} logistic regressions. The speed-up is of the second call, without compiling.\n"
)
print(f"{'':27}{'first call':>11}{'second':>9}{'speed-up':>10}{'solved':>8}{'best λ':>9}  held out")
seconds = []
for name, run in forms.items():
    (_, first), (weights, second) = timed(run), timed(run)
    seconds.append(second)
    solved = np.sum(np.abs(jax.vmap(jax.grad(loss))(weights, decays)).max(1) <= GTOL)
    held_out = jax.vmap(log_loss, (0, None, None))(weights, x_test, y_test)
    best = held_out.argmin()
    print(
        f"{name:27}{first:10.1f}s{second:8.3f}s{seconds[0] / second:9.1f}×"
        f"{solved:8}{decays[best]:9.4f}{held_out[best]:10.4f}"
    )

# The training run: Burgers' equation, u_t + u·u_x = 0.05·u_xx, from u = −sin πx.
rng = np.random.default_rng(0)
points = rng.uniform([-1, 0], [1, 1], (600, 2)).T
first_layers = [
    (rng.normal(size=(m, n)) * np.sqrt(2 / (m + n)), np.zeros(n))
    for m, n in itertools.pairwise([2, 16, 16, 16, 1])
]


def u(layers, x, t):
    hidden = jnp.stack([x, t])
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(hidden @ weights + bias)
    return -jnp.sin(np.pi * x) + t * (1 - x**2) * (hidden @ layers[-1][0] + layers[-1][1])[0]


def burgers(layers):
    def residual(*at):
        u_x, u_t = jax.grad(u, 1), jax.grad(u, 2)
        return u_t(*at) + u(*at) * u_x(*at) - VISCOSITY * jax.grad(u_x, 1)(*at)

    return jnp.mean(jax.vmap(residual, (None, 0, 0))(layers, *points) ** 2)


def error(layers):
    """The relative error on a grid that training never sees, by Cole and Hopf's integral."""
    x, t = (axis.ravel() for axis in np.meshgrid(np.linspace(-1, 1, 51), np.linspace(0, 1, 21)))
    nodes, weights = np.polynomial.hermite.hermgauss(100)
    shifted = np.pi * (x[:, None] - 2 * np.sqrt(VISCOSITY * t)[:, None] * nodes)
    density = weights * np.exp(-np.cos(shifted) / (2 * np.pi * VISCOSITY))
    exact = -np.sum(np.sin(shifted) * density, 1) / np.sum(density, 1)
    return np.linalg.norm(jax.vmap(u, (None, 0, 0))(layers, x, t) - exact) / np.linalg.norm(exact)


def train(opt):
    @jax.jit(donate_argnums=1)
    def step(layers, state):
        value, grad = optax.value_and_grad_from_state(burgers)(layers, state=state)
        updates, state = opt.update(grad, state, layers, value=value, grad=grad, value_fn=burgers)
        return optax.apply_updates(layers, updates), state

    layers, state, spent = first_layers, jax.tree.map(jnp.array, opt.init(first_layers)), 1
    while spent < EVALUATIONS:
        layers, state = step(layers, state)
        spent += max(int(optax.tree.get(state, "num_linesearch_steps")), 1)
    return layers


print(f"\nA network for Burgers' equation, after {EVALUATIONS:,} evaluations\n")
print(f"{'':27}{'its error':>11}  with compiling")
errors = {}
for name, opt in ("optax.lbfgs()", optax.lbfgs()), ("jaxwolfe.ssbroyden()", jaxwolfe.ssbroyden()):
    began, errors[name] = time.perf_counter(), error(train(opt))
    print(f"{name:27}{errors[name]:11.1e}{time.perf_counter() - began:15.1f}s", flush=True)
