# %% [markdown]
# # Calibrate a lens, and merge a burst
#
# A lens blurs its corners more than its middle. One photo of a known chart gives its kernels, by Solve_K on a grid.
# The lens here is simulated, so that they can be compared with the truth.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import data

import udke_jax as udke

rng = np.random.default_rng(0)


def noisy(picture: np.ndarray) -> np.ndarray:
    return (picture + rng.normal(0, 1.5 / 255, picture.shape)).clip(0, 1)


def psnr(picture: np.ndarray, truth: np.ndarray) -> float:
    return -10 * np.log10(np.mean((picture - truth)[16:-16, 16:-16] ** 2))


def show(pictures: dict[str, np.ndarray]) -> None:
    row = plt.subplots(1, len(pictures), figsize=(3.2 * len(pictures), 3.4))[1]
    for axes, (title, picture) in zip(row, pictures.items(), strict=True):
        axes.imshow(picture, cmap="magma")
        axes.set(title=title, xticks=[], yticks=[])
    plt.show()


spot = np.pad([[1.0]], 6)
widths = (1.9, 0.7, 1.9)
lens = udke.VaryingBlur(np.array([[ndimage.gaussian_filter(spot, (a, b)) for b in widths] for a in widths]))
chart = rng.uniform(0.1, 0.9, (96, 96, 1)).repeat(2, 0).repeat(2, 1)

unknown = udke.VaryingBlur(np.zeros((3, 3, 13, 13)), boundary="valid")
grid = np.asarray(unknown.solve_k(noisy(lens(chart)), chart, alpha=0.01, constraint="simplex", smoothness=0.1).kernel)
show({name: np.hstack(np.hstack(kernels)) for name, kernels in (("solved", grid), ("true", lens.kernel))})

# %% [markdown]
# For pairs in files, `udke kernels PAIRS --grid 3x3 -o lens.npz` does that. `deblur` and `upscale` then take the grid
# in place of one kernel.

# %%
sharp = data.astronaut()[30:222, 130:322] / 255
soft = noisy(np.asarray(lens(sharp)))
images = {
    "input": soft,
    "mean kernel": udke.deblur(soft, grid.mean((0, 1))).image,
    "grid": udke.deblur(soft, grid).image,
}
show({f"{name}, {psnr(image, sharp):.1f} dB": image for name, image in images.items()})
assert psnr(images["grid"], sharp) > psnr(images["mean kernel"], sharp) + 1

# %% [markdown]
# ## A burst
#
# Each shake loses other frequencies, so several frames hold what no single one does. `merge` registers them and finds
# their kernels by itself.


# %%
def shaken(down: int, across: int) -> np.ndarray:
    path = ndimage.gaussian_filter1d(rng.normal(size=(2, 900)), 80)[:, 300:600].cumsum(1)
    path = 13 * (path - path.mean(1, keepdims=True)) / np.ptp(path, axis=1).max()
    trail = ndimage.gaussian_filter(np.histogram2d(*path, bins=25, range=[(-12.5, 12.5)] * 2)[0], 0.5)
    scene = np.roll(data.astronaut() / 255, (down, across), (0, 1))[:252, 100:352]
    return noisy(ndimage.correlate(scene, trail[..., None] / trail.sum())[30:222, 30:222])


frames = [shaken(0, 0), shaken(5, -8), shaken(-7, 2), shaken(3, 9)]
images = {"first frame": frames[0], "deblurred alone": udke.deblur(frames[0]).image, "merged": udke.merge(frames).image}
show({f"{name}, {psnr(image, sharp):.1f} dB": image for name, image in images.items()})
assert psnr(images["merged"], sharp) > psnr(images["deblurred alone"], sharp)
