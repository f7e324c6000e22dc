# %% [markdown]
# # A prior of your own, in a loop of your own
#
# Here a network of three layers replaces Net_X, and plain Optax trains it through the unrolled solvers. It needs
# `pip install '.[train]'`.

# %%
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from flax import nnx
from skimage import data

import udke_jax as udke

# %% [markdown]
# Net_X gets the detail of Solve_X's image, with beta as a fourth channel, and returns a correction. A small last layer
# makes it start near zero. `variant` is the name by which configs and model files find the class.


# %%
class Shallow(udke.PaperModel, variant="tutorial"):
    inline_stages = 8  # On a CPU, the gradient of `nnx.Conv` is many times slower inside a loop over the stages.

    def make_net_x(self, rngs: nnx.Rngs) -> nnx.Module:
        width = self.config.widths[0]
        first, second = (nnx.Conv(inputs, width, (3, 3), rngs=rngs) for inputs in (4, width))
        last = nnx.Conv(width, 3, (3, 3), kernel_init=nnx.initializers.normal(0.002), rngs=rngs)
        return nnx.Sequential(first, nnx.gelu, second, nnx.gelu, last)


config = udke.load_config("smoke")
config.model.update(variant="tutorial", widths=(16,))
model = untrained = udke.create_model(config, seed=config.seed)

# %% [markdown]
# A model is a pytree of its weights, so Optax takes it as it is. `simulate` blurs, shrinks and adds noise on the
# device, and `loss` is the trainer's.

# %%
optimiser = optax.chain(optax.clip_by_global_norm(config.train.clip), optax.adam(config.train.learning_rate))
state = optimiser.init(model)


@jax.jit
def step(model: udke.Model, state: optax.OptState, key: jax.Array, sharp: jax.Array) -> tuple:
    batch = udke.simulate(key, sharp, config)
    grads, metrics = jax.grad(udke.loss, has_aux=True)(model, batch, config)
    updates, state = optimiser.update(grads, state)
    return optax.apply_updates(model, updates), state, metrics


photo, side, rng, losses = data.astronaut(), config.train.patch, np.random.default_rng(0), []
for number in range(1, 301):
    corners = rng.integers(len(photo) - side, size=(config.train.batch, 2))
    sharp = np.stack([photo[top : top + side, left : left + side] for top, left in corners])
    model, state, metrics = step(model, state, jax.random.fold_in(jax.random.key(config.seed), number), sharp)
    losses.append(float(metrics["loss"]))

# %% [markdown]
# Judge it on a picture that it has not seen. Calling a model gives every stage's image and kernel.

# %%
batch = jax.jit(lambda: udke.simulate(jax.random.key(1), data.chelsea()[None, 50:178, 150:278], config))()
results = {name: each(batch.y, batch.noise)[0][-1, 0] for name, each in (("untrained", untrained), ("trained", model))}
psnr = {name: -10 * np.log10(np.mean((image - batch.x[0]) ** 2)) for name, image in results.items()}

curve, *pictures = plt.subplots(1, 3, figsize=(11, 3.4))[1]
curve.plot(np.convolve(losses, np.ones(20) / 20, "valid"))
curve.set(xlabel="step", ylabel="loss")
for axes, (name, image) in zip(pictures, results.items(), strict=True):
    axes.imshow(image.clip(0, 1))
    axes.set(title=f"{name}, {psnr[name]:.2f} dB", xticks=[], yticks=[])
plt.show()
assert psnr["trained"] > psnr["untrained"] + 0.3
