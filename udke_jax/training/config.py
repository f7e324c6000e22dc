"""The training config: every field, its default, and the checks on it."""

from __future__ import annotations

import dataclasses
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from ml_collections import ConfigDict

from udke_jax.kernels.sample import FAMILIES
from udke_jax.model import store
from udke_jax.model.config import ModelConfig
from udke_jax.model.weights import parts_of

if TYPE_CHECKING:
    from collections.abc import Iterator, Mapping

    from jaxtyping import Float

    from udke_jax.kernels.ops import Kernel


# The weights that each value of `learn` trains, by the start of their names.
LEARNERS = {
    "all": ("",),
    "first_kernel": ("net_k0/",),
    "kernel": ("net_k0/", "net_k/", "hypanet_k/"),
    "image": ("net_x/", "hypanet_x/"),
    "image_and_first_kernel": ("net_x/", "hypanet_x/", "net_k0/"),
}


def base_config() -> ConfigDict:
    """The paper's x2 recipe without its 1-stage start, which `add_pretraining` supplies."""
    model = dataclasses.asdict(ModelConfig())
    del model["max_noise"]
    model["parametrisation"] = "auto"  # That of the run being resumed, or of `init`; otherwise "scaled" or "plain".
    # docs/reference.py publishes the comment beside or above each field.
    return ConfigDict(
        {
            "seed": 0,  # Of the first weights, the crops, the kernels and the noise.
            "init": "",  # A model to start from: a shipped name, an exported file or a workdir.
            "init_step": 0,  # Continue the recipe after this step, where `init` is the run's own export from there.
            "model": model,
            "data": {
                "folders": "",  # Folders of sharp photos, separated by commas.
                "tfds": "",  # tensorflow-datasets sets as NAME, NAME@SPLIT or NAME@SPLIT@FEATURE, separated by commas.
                "tfds_dir": "",  # Where tensorflow-datasets keeps its data.
                "range": "",  # "WHITE" or "BLACK,WHITE" for photos of more than 8 bits, where it cannot be inferred.
                "synthetic": 0,  # How many generated patterns to add to the photos.
                "screens": 0,  # How many generated screenshots, signs and line drawings to add.
                "facades": 0,  # How many generated buildings to add. Halos are hard to see on their parallel edges.
                "cache": "",  # Where decoded photos are kept. By default in the workdir, until the run ends.
                "validation": 16,  # How many photos to hold back, up to a quarter of them.
                "candidates": 1,  # Each crop is the most detailed of this many, so that fewer are empty.
                "shrink_share": 0.0,  # Of crops that are cut up to 1.7 times larger and shrunk, to lose their own blur.
            },
            "camera": {
                # "plain" is the paper's degradation. "photos" adds resizers and cameras' processing, and "wide_blur"
                # is shake and defocus at scale 1.
                "simulation": "plain",
                # The blur wraps around the crop, as in the paper. That makes a perfect edge, which gives the kernel
                # away. Otherwise a larger crop is blurred and trimmed.
                "wrap": True,
                "periodic_share": 0.0,  # Of wrapping crops that lose that edge, by the periodic-plus-smooth split.
                "quantise": False,  # Round and clip the LR pictures to 8 bits.
                # The sampler's relative shares of Gaussians, mixtures of generalised Gaussians, defocus, shake and
                # resizers' filters. In "wide_blur" a resizer's filter means no blur, and there are no mixtures.
                "families": dict(FAMILIES),
                "drawn_size": 0,  # Draw kernels this wide, and cut them to the model's support. 0 draws them to fit.
                "pools": "",  # Files or folders of your own kernels, separated by commas.
                "pool_share": 1.0,  # Of kernels that come from the pools, if there are any.
                "flip_pools": False,  # The pools hold convolution kernels, and not correlation kernels.
                "noise_levels": (0.0, 2.55, 7.65),  # Standard deviations in 8-bit grey levels, drawn evenly.
                "any_noise_share": 0.0,  # Of examples with a level anywhere up to `max_noise`.
                "max_noise": 16.0,  # The highest of those levels.
                "jpeg_share": 0.0,  # Of examples that are compressed, with or without chroma subsampling.
                "grey_share": 0.0,  # Of examples that are made grey, with grey noise.
                "finish_share": 0.0,  # Of examples that a camera took: blurred in linear light, then processed.
                "oversharpened_share": 0.0,  # In "photos", of cameras that resolve little and sharpen hard.
                "soft_scene_share": 0.0,  # Of scenes that are soft in themselves, which a model would take for blur.
                "highlight_share": 0.0,  # Of scenes with lights beyond white, around which a model would ring.
                "grain_share": 0.0,  # Of pictures with smoothed grain. "wide_blur" adds a camera's processing to it.
                # Of examples whose stated noise level includes their finest texture, as an estimate does. A model
                # that saw only exact levels holds back on clean pictures.
                "estimate_share": 0.0,
                "soft_colour_share": 0.0,  # Of sharp pictures whose colour is blurred, as in one from a JPEG file.
                "resized_clean_share": 0.0,  # Of examples under a resizer's filter that get no noise.
            },
            "train": {
                "steps": 100_000,  # Of this phase.
                "batch": 32,  # Patches a step, over all devices. A multiple of their count times `accumulate`.
                "accumulate": 1,  # Split each device's share into this many parts, to save memory.
                "patch": 128,  # The side of a training crop, in HR pixels.
                # Compact model: the side of the part of the patch that Net_X learns from, or 0 for all. A kernel
                # needs a large patch, while Net_X learns fastest from many small ones. Deblur model: the widest kernel
                # that the estimator's pyramid allows for, or 0 for the widest that is drawn.
                "window": 0,
                # The parts to train, with the rest frozen: "all", "first_kernel" or "image", and for the compact
                # model "kernel" or "image_and_first_kernel". The paper's model takes only "all".
                "learn": "all",
                "known_share": 0.12,  # Compact and deblur models: of examples that get the true kernel, as from a user.
                # "l1" is the paper's. "l2" is the root mean square for images. "psnr" is the logarithm of each
                # patch's squared error, so that noisy patches do not drown clean ones. With either of those two, a
                # kernel's loss is the logarithm of its squared error.
                "loss": "l1",
                "gamma": 10.0,  # The weight of the kernel's loss. The paper's ablations call it lambda.
                "early_weight": 1.0,  # Of all earlier stages' losses together, against 1 for the last stage's.
                "optimiser": "adam",  # Or "muon", or "soap", which learns most in a run of a few thousand steps.
                "learning_rate": 1e-4,  # Before the warm-up, the halving and the cooldown scale it.
                "weight_decay": 0.0,  # Decoupled, as in AdamW.
                "warmup": 0,  # Steps over which the rate rises linearly from 0.
                "halve_every": 20_000,  # Steps between halvings of the rate, or 0 for none.
                "cooldown": 0.0,  # The final share of the steps, over which the rate falls linearly to 0.
                "clip": 10.0,  # The gradient's largest global norm.
                "remat": False,  # Rematerialise each stage for its gradient, so that only one is held in memory.
                # Of the networks' float32 products on an accelerator. "default" is bfloat16 on a TPU and TensorFloat-32
                # on a recent GPU, "high" is three bfloat16 passes, and "highest" is true float32.
                "precision": "default",
            },
            # Phases that run before `train`, in name order. Each has `steps` and `stages`, and shares the fields of
            # `train` unless it sets its own. `recipes.add_pretraining` adds one.
            "pretrain": {},
            "round_batch": False,  # Round up a batch that the devices cannot share evenly, and do not refuse it.
            "log_every": 100,  # Steps between rows of metrics.
            "save_every": 2_000,  # Steps between checkpoints. Validation runs at each.
            "max_minutes": 0.0,  # Save and stop after this long, or 0 for no limit.
            "patience": 20,  # So many steps in a row end the run if they are not finite, or leave a part dead.
        }
    )


def with_defaults(config: ConfigDict) -> ConfigDict:
    """A copy with every field, since a config that was written out in full lacks those of later releases."""
    complete = base_config()
    with complete.ignore_type():
        complete.update(config.to_dict())
    return complete


def add_pretraining(config: ConfigDict, name: str, steps: int, stages: int, **changes: Any) -> None:
    """Add a phase to run before `config.train`, whose other settings it shares. Phases run in name order."""
    with config.pretrain.unlocked():
        config.pretrain[name] = ConfigDict({"steps": steps, "stages": stages, **changes})


class Phase(NamedTuple):
    name: str
    start: int  # Steps taken by earlier phases.
    model: ModelConfig
    train: ConfigDict  # `config.train` with this phase's changes, and `stages`.

    @property
    def end(self) -> int:
        return self.start + self.train.steps


def model_config(config: ConfigDict) -> ModelConfig:
    if faults := list(_faults(config)):
        raise ValueError(faults[0])
    camera = config.camera
    most = max(*camera.noise_levels, camera.max_noise if camera.any_noise_share else 0)
    fields = {**config.model.to_dict(), "max_noise": float(most)}
    if fields.get("parametrisation", "auto") == "auto":
        fields["parametrisation"] = "scaled" if config.model.variant == "paper" else "plain"
        if config.init and (start := store.read(config.init).config).variant == config.model.variant:
            fields["parametrisation"] = start.parametrisation
    return ModelConfig.from_dict(fields)


def split_list(value: str) -> list[str]:
    return [part.strip() for part in value.split(",") if part.strip()]


def kernel_pool(config: ConfigDict) -> dict[str, Kernel]:
    """The kernels of `camera.pools`, fitted to the model."""
    if not (files := [Path(name).expanduser() for name in split_list(config.camera.pools)]):
        return {}
    from udke_jax.kernels.files import load_pool  # It loads the picture codecs.

    return load_pool(files, config.model.kernel_size, config.camera.flip_pools)


def stacked(pool: Mapping[str, Kernel], size: int) -> Float[np.ndarray, "kernels k k"]:
    return np.array(list(pool.values()), np.float32).reshape(-1, size, size)


def phases_of(config: ConfigDict, devices: int) -> list[Phase]:
    """The checked phases in order, leaving out those with no steps."""
    model, phases, start = model_config(config), [], 0
    parts_of(model)
    if config.camera.get("simulation") == "photos" and config.camera.periodic_share:
        warnings.warn('camera.periodic_share has no effect in the "photos" simulation', stacklevel=2)
    for name, changes in [*config.pretrain.items(), ("train", {"stages": model.stages})]:
        if unknown := set(changes.keys()) - {"stages", *config.train}:
            raise ValueError(f"pretrain.{name} has unknown settings: {', '.join(sorted(unknown))}")
        train = ConfigDict({**config.train, **changes})
        if config.get("round_batch") and (spare := -train.batch % max(devices * train.accumulate, 1)):
            train.batch += spare
            warnings.warn(f"the phase {name} takes a batch of {train.batch}, for {devices} devices", stacklevel=2)
        if faults := list(_phase_faults(train, model, devices)):
            raise ValueError(f"{'train' if name == 'train' else f'pretrain.{name}'}: {faults[0]}")
        if train.steps:
            phases.append(Phase(name, start, dataclasses.replace(model, stages=train.stages), train))
            start += train.steps
    return phases


def _faults(config: ConfigDict) -> Iterator[str]:
    camera = config.camera
    for name in ("log_every", "save_every", "patience"):
        if config[name] < 1:
            yield f"{name} must be at least 1"
    if min(config.train.steps, config.data.validation, config.data.candidates) < 1:
        yield "train.steps, data.validation and data.candidates must each be at least 1"
    if config.get("init_step", 0) < 0 or (config.get("init_step") and not config.init):
        yield "init_step must be at least 0, and needs the weights of that step as init"
    for name in camera:
        if name.endswith("_share") and not 0 <= camera[name] <= 1:
            yield f"camera.{name} must be from 0 to 1"
    if camera.get("simulation", "plain") not in ("plain", "photos", "wide_blur"):
        yield f"camera.simulation is {camera.simulation!r}; choose plain, photos or wide_blur"
    if (drawn := camera.get("drawn_size", 0)) and (drawn < 3 or drawn % 2 == 0 or camera.simulation == "photos"):
        yield 'camera.drawn_size must be 0 or odd from 3 up, and 0 in the "photos" simulation'
    if min(camera.families.values()) < 0 or not sum(camera.families.values()):
        yield "camera.families must be non-negative weights, not all 0"
    if min(camera.noise_levels, default=-1) < 0:
        yield "camera.noise_levels must hold at least one level, and none below 0"


def _phase_faults(train: ConfigDict, model: ModelConfig, devices: int) -> Iterator[str]:
    if train.accumulate < 1 or train.batch < 1 or train.batch % (devices * train.accumulate):
        yield (
            f"batch={train.batch} must be a multiple of {devices} devices times accumulate={train.accumulate}; "
            "change it, or set --config.round_batch"
        )
    if train.patch < model.kernel_size + 2 * model.scale or not 0 <= train.window <= train.patch:
        yield f"patch={train.patch} must be wider than the kernel, and window={train.window} no wider than the patch"
    if model.variant == "deblur" and train.learn not in ("all", "first_kernel", "image"):
        yield f"learn is {train.learn!r}, but the deblur variant takes all, first_kernel or image"
    if model.variant not in ("compact", "deblur") and (train.window or train.learn != "all"):
        yield "window and learn are settings of the compact model alone"
    if train.learn not in LEARNERS:
        yield f"learn is {train.learn!r}; choose one of {', '.join(LEARNERS)}"
    if train.loss not in ("l1", "l2", "psnr"):
        yield f"loss is {train.loss!r}; choose l1, l2 or psnr"
    if train.optimiser not in ("adam", "muon", "soap"):
        yield f"optimiser is {train.optimiser!r}; choose adam, muon or soap"
    if train.get("precision", "default") not in ("default", "high", "highest"):
        yield f"precision is {train.precision!r}; choose default, high or highest"
    if min(train.steps, train.warmup, train.halve_every, train.gamma, train.early_weight, train.learning_rate) < 0:
        yield "steps, warmup, halve_every, gamma, early_weight and learning_rate cannot be negative"
    if train.clip <= 0 or not 0 <= train.cooldown <= 1:
        yield "clip must be positive, and cooldown from 0 to 1"
