# %% [markdown]
# # Recover a kernel, and differentiate through the solvers
#
# Given a sharp picture and a small, noisy one of the same scene, the blur between them is a least-squares problem.
# `Blur.solve_k` solves it, and JAX can differentiate the solution.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy import ndimage
from skimage import data

import udke_jax as udke

# %% [markdown]
# SciPy stands in for the camera: a short diagonal shake, borders that do not wrap, noise, and some dead pixels.

# %%
sharp, rng = data.astronaut()[:256, 128:384] / 255, np.random.default_rng(0)
true = ndimage.gaussian_filter(np.diag([0, 0, 0, 1, 2, 3, 4, 1, 0, 0, 0.0]), 0.8)
true /= true.sum()
small = ndimage.correlate(sharp, true[..., None], mode="reflect")[::2, ::2] + rng.normal(0, 0.01, (128, 128, 3))
alive = rng.random((128, 128, 1)) > 0.05
small *= alive

# %% [markdown]
# The plain solve takes the dead pixels for data. `weights` leaves them out, `boundary="valid"` leaves out the pixels
# that saw beyond the edge, and `constraint="simplex"` asks for a kernel that is non-negative and sums to 1.

# %%
plain = udke.Blur(np.zeros((11, 11)), scale=2)
weighted = udke.Blur(np.zeros((11, 11)), scale=2, boundary="valid", weights=alive)
kernels = {
    "true": true,
    "plain": plain.solve_k(small, sharp, 0.1).kernel,
    "weighted": weighted.solve_k(small, sharp, 0.1).kernel,
    "and constrained": weighted.solve_k(small, sharp, 0.1, constraint="simplex").kernel,
}
errors = {name: np.linalg.norm(kernel - true) / np.linalg.norm(true) for name, kernel in kernels.items()}
for axes, name in zip(plt.subplots(1, 4, figsize=(10, 3))[1], kernels, strict=True):
    axes.imshow(kernels[name], cmap="RdBu_r", vmin=-true.max(), vmax=true.max())
    axes.set(title=f"{name}\nerror {errors[name]:.0%}", xticks=[], yticks=[])
plt.show()
assert errors["and constrained"] < errors["weighted"] < errors["plain"]

# %% [markdown]
# ## Learn the weights
#
# Each solver has a weight alpha, which says how near to stay to its starting point. Here a chart calibrates the kernel,
# which then restores another picture. The gradient of that picture's error passes back through both solves.

# %%
chart, scene = jnp.asarray(sharp[190:238, 10:58]), jnp.asarray(sharp[60:156, 42:138])


def shoot(x: jax.Array, seed: int) -> jax.Array:
    y = udke.Blur(true, scale=2)(x)
    return y + 0.02 * jax.random.normal(jax.random.key(seed), y.shape)


def restore(log_alphas: jax.Array) -> jax.Array:
    alpha_k, alpha_x = jnp.exp(log_alphas)
    blur = udke.Blur(jnp.full((11, 11), 1 / 121), scale=2).solve_k(shoot(chart, 0), chart, alpha_k)
    y = shoot(scene, 1)
    return blur.solve_x(y, jax.image.resize(y, scene.shape, "linear"), alpha_x)


step = jax.jit(jax.value_and_grad(lambda log_alphas: 10 * jnp.log10(jnp.mean((restore(log_alphas) - scene) ** 2))))
first = log_alphas = jnp.log(jnp.array([1e-2, 1e-4]))
optimiser, psnr = optax.adam(0.3), []
state = optimiser.init(log_alphas)
for _ in range(100):
    value, gradient = step(log_alphas)
    updates, state = optimiser.update(gradient, state)
    log_alphas += updates
    psnr.append(-float(value))

curve, *pictures = plt.subplots(1, 3, figsize=(10, 3))[1]
curve.plot(psnr)
curve.set(xlabel="step", ylabel="PSNR, dB")
for axes, values in zip(pictures, (first, log_alphas), strict=True):
    axes.imshow(restore(values).clip(0, 1))
    axes.set(title="alphas {:.2g} and {:.2g}".format(*np.exp(values)), xticks=[], yticks=[])
plt.show()
assert psnr[-1] > psnr[0] + 1
