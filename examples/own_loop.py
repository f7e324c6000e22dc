"""A training loop of your own, with our camera and loss. It needs the train extra, and no data.

python examples/own_loop.py
"""

import jax
import numpy as np
import optax
from skimage import data

import udke_jax as udke


def main(steps: int = 200) -> udke.Model:
    config = udke.load_config("smoke")
    model = udke.create_model(config, seed=config.seed)
    optimiser = optax.chain(optax.clip_by_global_norm(config.train.clip), optax.adam(config.train.learning_rate))
    state = optimiser.init(model)

    @jax.jit
    def step(model: udke.Model, state: optax.OptState, key: jax.Array, sharp: jax.Array) -> tuple:
        batch = udke.simulate(key, sharp, config)
        grads, metrics = jax.grad(udke.loss, has_aux=True)(model, batch, config)
        updates, state = optimiser.update(grads, state)
        return optax.apply_updates(model, updates), state, metrics

    photo, side, rng = data.astronaut(), config.train.patch, np.random.default_rng(0)
    for number in range(1, steps + 1):
        corners = rng.integers(len(photo) - side, size=(config.train.batch, 2))
        sharp = np.stack([photo[top : top + side, left : left + side] for top, left in corners])
        model, state, metrics = step(model, state, jax.random.fold_in(jax.random.key(config.seed), number), sharp)
        if number % 50 == 0:
            print(f"step {number}: loss {metrics['loss']:.4f}")
    return model


if __name__ == "__main__":
    udke.save_model(main(), "own_loop.safetensors")
