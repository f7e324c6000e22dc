# %% [markdown]
# # Train the paper's model, and evaluate it
#
# This trains a tiny copy of the paper's model for a minute or two, on generated pictures. The full-size run takes the
# same calls with the config `"paper_x2"`. It needs `pip install '.[train]'`.

# %%
import json
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
from PIL import Image
from skimage import data

import udke_jax as udke

folder = Path(tempfile.mkdtemp())
config = udke.load_config("smoke")
config.train.steps, config.save_every = 400, 100  # For your own photos, set config.data.folders.
model = udke.train(config, folder / "run")

# %% [markdown]
# A falling loss proves little. What counts is the gain over bicubic, and the kernel's over always guessing the mean
# kernel. The trainer measures both on pictures that it held back.

# %%
rows = [json.loads(line) for line in (folder / "run/metrics.jsonl").read_text().splitlines()]
rows = [row for row in rows if "val_psnr" in row]
baselines = {"val_psnr": "_bicubic", "val_kernel_psnr": "_mean_kernel"}
for axes, (score, baseline) in zip(plt.subplots(1, 2, figsize=(9, 3))[1], baselines.items(), strict=True):
    for name in (score, score + baseline):
        axes.plot([row["step"] for row in rows], [row[name] for row in rows], "o-", label=name)
    axes.set(xlabel="step", ylabel="dB")
    axes.legend()
plt.show()

# %% [markdown]
# ## Evaluate
#
# `evaluate` degrades sharp pictures under a protocol, and scores the model beside its baselines. `true-kernel` is the
# model given the real blur, which the paper calls its upper bound.

# %%
(photos := folder / "photos").mkdir()
for name in ("astronaut", "chelsea", "coffee"):
    Image.fromarray(getattr(data, name)()[60:220, 140:300]).save(photos / f"{name}.png")

scores = udke.evaluate(model, photos, protocol="paper", noise=[2.55], per_stage=True, output=folder / "report")
psnr = {row["method"]: round(row["psnr_rgb"], 2) for row in scores}
print(*(f"{method}: {score} dB" for method, score in psnr.items()), sep="\n")
plt.figure(figsize=(12, 7)).add_subplot().imshow(Image.open(folder / "report/figures/set1_case1.png"))
plt.axis("off")
plt.show()
assert psnr["model"] > psnr["bicubic"]

# %% [markdown]
# The shipped `paper_small_x2` is the same model after some hours. One file holds a model, for `load_model` and for
# every command's `--model`.

# %%
(shipped,) = udke.evaluate("paper_small_x2", photos, protocol="paper", noise=[2.55], baselines=[])
print(f"{shipped['psnr_rgb']:.2f} dB")
udke.save_model(model, folder / "mine.safetensors")
