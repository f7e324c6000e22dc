# %% [markdown]
# # Deblur a photo, and judge the kernel
#
# `deblur` estimates a camera's shake from the blurred picture alone, and removes it. The shake here is simulated, so
# that the estimate can be compared with the truth.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy import ndimage
from skimage import data

import udke_jax as udke

time = np.linspace(0, 1, 500)
path = np.stack([7 * np.sin(4 * time), 15 * time**2 - 3 * np.sin(7 * time)])
path -= path.mean(1, keepdims=True)
shake = ndimage.gaussian_filter(np.histogram2d(*path, bins=27, range=[(-13.5, 13.5)] * 2)[0], 0.6)
shake /= shake.sum()

sharp = data.astronaut()[:280, 90:370] / 255
blurred = ndimage.correlate(sharp, shake[..., None], mode="reflect")
blurred = (blurred + np.random.default_rng(0).normal(0, 1.5 / 255, blurred.shape)).clip(0, 1)
result = udke.deblur(blurred)


def show(pictures: dict[str, np.ndarray]) -> None:
    row = plt.subplots(1, len(pictures), figsize=(3.2 * len(pictures), 3.4))[1]
    for axes, (title, picture) in zip(row, pictures.items(), strict=True):
        axes.imshow(picture, cmap="magma")
        axes.set(title=title, xticks=[], yticks=[])
    plt.show()


show({"blurred": blurred, "deblurred": result.image, "estimated kernel": result.kernel, "true kernel": shake})

# %% [markdown]
# ## Without the truth
#
# A real photo comes with no true kernel, so look at the estimate. Shake is a thin, connected trail, and defocus is a
# disc. Scattered specks, or a trail that the frame cuts off, mean a wrong estimate or too small a `kernel_size`.
#
# Then look at the picture beside strong edges. A wrong kernel leaves ripples and double edges there. Below, the
# estimate is turned half round, as when a convolution kernel is taken for a correlation kernel.

# %%
turned = udke.deblur(blurred, kernel=result.kernel[::-1, ::-1])
known = udke.deblur(blurred, kernel=shake)
images = {"input": blurred, "turned kernel": turned.image, "estimate": result.image, "true kernel": known.image}
psnr = {name: -10 * np.log10(np.mean((image - sharp)[20:-20, 20:-20] ** 2)) for name, image in images.items()}
show({f"{name}, {psnr[name]:.1f} dB": image[50:190, 70:210] for name, image in images.items()})
assert psnr["estimate"] > max(psnr["input"], psnr["turned kernel"]) + 3
