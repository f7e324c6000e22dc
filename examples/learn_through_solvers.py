"""Learn both solvers' weights by differentiating through them.

A noisy picture of a known chart calibrates the kernel, which then restores a second picture. Gradient
descent on that restoration's error finds how far each solve should trust its data.
"""

import jax
import jax.numpy as jnp
import optax
from skimage import data

import udke_jax as udke


def main() -> tuple[float, float]:
    photo = jnp.asarray(data.astronaut() / 255)
    chart, scene = photo[360:408, 130:178], photo[60:156, 170:266]
    line = jnp.exp(-(jnp.arange(-4, 5) ** 2) / 4)
    true = jnp.outer(line, line) / line.sum() ** 2

    def shoot(x: jax.Array, seed: int) -> jax.Array:
        y = udke.degrade(x, true)
        return y + 0.02 * jax.random.normal(jax.random.key(seed), y.shape)

    def loss(log_alphas: jax.Array) -> jax.Array:
        alpha_k, alpha_x = jnp.exp(log_alphas)
        kernel = udke.solve_k(shoot(chart, 0), chart, jnp.full((9, 9), 1 / 81), alpha_k)
        y = shoot(scene, 1)
        start = jnp.roll(jax.image.resize(y, scene.shape, "linear"), (-1, -1), (0, 1))
        return 10 * jnp.log10(jnp.mean((udke.solve_x(y, start, kernel, alpha_x) - scene) ** 2))

    step, optimiser = jax.jit(jax.value_and_grad(loss)), optax.adam(0.3)
    log_alphas = jnp.log(jnp.array([1e-2, 1e-4]))
    state, scores = optimiser.init(log_alphas), []
    for _ in range(100):
        value, gradient = step(log_alphas)
        updates, state = optimiser.update(gradient, state)
        log_alphas += updates
        scores.append(-float(value))

    print(f"alphas {jnp.exp(log_alphas)} raise the PSNR from {scores[0]:.1f} to {scores[-1]:.1f} dB")
    return scores[0], scores[-1]


if __name__ == "__main__":
    main()
