# %% [markdown]
# # A denoiser of your own, and a gradient into a PSF
#
# `restore` takes any JAX function as its prior. All of it is differentiable, so a PSF that has a few parameters can be
# fitted by the quality of the picture that it restores.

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
# SciPy stands in for an astigmatic lens, whose blur has a width of 2.2 pixels down and 1.1 across.

# %%
sharp = data.astronaut()[60:188, 160:288] / 255
blurred = ndimage.gaussian_filter(sharp, (2.2, 1.1, 0)) + np.random.default_rng(0).normal(0, 2 / 255, sharp.shape)

# %% [markdown]
# The denoiser is total variation, by a few steps on its dual (Chambolle 2004). A trained network would take its place
# unchanged. `sigma` is the noise to remove, in the image's units.


# %%
def denoiser(image: jax.Array, sigma: jax.Array) -> jax.Array:
    def slopes(x: jax.Array) -> jax.Array:
        return jnp.stack([jnp.diff(x, axis=0, append=x[-1:]), jnp.diff(x, axis=1, append=x[:, -1:])])

    def primal(dual: jax.Array) -> jax.Array:
        return image - weight * jax.linear_transpose(slopes, image)(dual)[0]

    def step(dual: jax.Array, _: None) -> tuple[jax.Array, None]:
        dual += slopes(primal(dual)) / (8 * weight)
        return dual / jnp.sqrt(jnp.maximum((dual**2).sum((0, -1), keepdims=True), 1)), None

    weight = 12 * sigma**2
    return primal(jax.lax.scan(step, jnp.zeros_like(slopes(image)), length=10)[0])


def psf(widths: jax.Array) -> jax.Array:
    down, across = jax.nn.softmax(-0.5 * (jnp.arange(-9, 10) / widths[:, None]) ** 2)
    return jnp.outer(down, across)


@jax.jit
def restored(widths: jax.Array) -> jax.Array:
    return udke.restore(blurred, udke.Blur(psf(widths), scale=1), denoiser, noise=2.0)


def psnr(image: jax.Array) -> jax.Array:
    return -10 * jnp.log10(jnp.mean((image - sharp) ** 2))


# %% [markdown]
# Start from a round PSF that is too narrow. The gradient passes back through twelve solves and twelve denoisings.

# %%
gradient = jax.jit(jax.grad(lambda widths: -psnr(restored(widths))))
first = widths = jnp.array([1.0, 1.0])
optimiser = optax.adam(optax.cosine_decay_schedule(0.15, 30), b1=0.5)
state = optimiser.init(widths)
for _ in range(30):
    updates, state = optimiser.update(gradient(widths), state)
    widths += updates

pictures = {"blurred": blurred, "first PSF": restored(first), "fitted PSF": restored(widths)}
for axes, (name, picture) in zip(plt.subplots(1, 3, figsize=(10, 3.6))[1], pictures.items(), strict=True):
    axes.imshow(picture.clip(0, 1))
    axes.set(title=f"{name}, {psnr(picture):.1f} dB", xticks=[], yticks=[])
plt.show()
print("widths:", widths)
assert np.allclose(widths, [2.2, 1.1], atol=0.2)
assert psnr(restored(widths)) > psnr(blurred) + 3
