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
    return ConfigDict(
        {
            "seed": 0,
            "init": "",  # A model to start from: a shipped name, an exported file or a workdir.
            "init_step": 0,  # Take up the recipe after this step, where `init` is this run's own export from there.
            "model": model,
            "data": {
                "folders": "",  # Comma-separated, as are the next and camera.pools.
                "tfds": "",  # NAME, NAME@SPLIT or NAME@SPLIT@FEATURE.
                "tfds_dir": "",
                "range": "",  # "WHITE" or "BLACK,WHITE" in photos of more than 8 bits, where it cannot be seen.
                "synthetic": 0,  # A number of generated pictures to add.
                "screens": 0,  # And one of generated screenshots, signs and line art.
                "facades": 0,  # And one of generated buildings.
                "cache": "",  # Where decoded photos are kept; inside the workdir, until the end, by default.
                "validation": 16,  # Photos to hold back.
                "candidates": 1,  # Each crop is the most detailed of this many.
                "shrink_share": 0.0,  # Of crops that are cut 1.2 to 1.7 times larger and shrunk.
            },
            "camera": {
                "simulation": "plain",  # "photos" has real resizers and cameras; "wide_blur" has shake and defocus.
                "wrap": True,
                "periodic_share": 0.0,  # Of crops that lose the jump where they wrap, which gives the kernel away.
                "quantise": False,
                "families": dict(FAMILIES),
                "drawn_size": 0,  # Draw kernels this wide, and cut them to the model's support; 0 draws them to fit it.
                "pools": "",
                "pool_share": 1.0,  # Of kernels that come from the pools, if there are any.
                "flip_pools": False,
                "noise_levels": (0.0, 2.55, 7.65),
                "any_noise_share": 0.0,  # Of examples with a level anywhere up to max_noise.
                "max_noise": 16.0,
                "jpeg_share": 0.0,
                "grey_share": 0.0,
                "finish_share": 0.0,  # Of examples with a camera's grain and sharpening.
                "oversharpened_share": 0.0,  # In "photos", of cameras that resolve little and sharpen hard.
                "soft_scene_share": 0.0,  # In "photos", of scenes that are soft, with a grain of their own.
                "highlight_share": 0.0,  # In "photos", of scenes with lights or an exposure beyond white.
                "grain_share": 0.0,  # In "photos", of pictures with smoothed grain that no camera sharpened.
                "estimate_share": 0.0,  # Of examples whose stated noise level errs as an estimate's does.
                "soft_colour_share": 0.0,  # Of sharp pictures whose colour is blurred, as in one from a JPEG file.
                "resized_clean_share": 0.0,  # Of examples under a kernel with negative lobes that get no noise.
            },
            "train": {
                "steps": 100_000,
                "batch": 32,  # Over all devices and accumulation steps.
                "accumulate": 1,
                "patch": 128,  # HR pixels.
                "window": 0,  # Compact only: the part of the patch that Net_X is trained on; 0 for all.
                "learn": "all",  # Compact only: or another of LEARNERS, with the rest frozen.
                "known_share": 0.12,  # Compact only: of windows that get the true kernel, as when a user gives it.
                "loss": "l1",  # Or "l2", or "psnr" for the logarithm of each patch's squared error.
                "gamma": 10.0,
                "early_weight": 1.0,  # Of all earlier stages' losses together, against 1 for the last stage's.
                "optimiser": "adam",  # Or "muon" or "soap".
                "learning_rate": 1e-4,
                "weight_decay": 0.0,
                "warmup": 0,
                "halve_every": 20_000,  # 0 for never.
                "cooldown": 0.0,  # The final share of the steps, over which the rate falls linearly to 0.
                "clip": 10.0,
                "remat": False,  # Work each stage out again for its gradient, and hold only one in memory.
                "precision": "default",  # Of the networks' float32 products on an accelerator; or "high", "highest".
            },
            "pretrain": {},
            "round_batch": False,  # Round up a phase's batch that the devices cannot share, and do not refuse it.
            "log_every": 100,
            "save_every": 2_000,  # Validation runs at each save.
            "max_minutes": 0.0,  # Save and stop after this long; 0 for no limit.
            "patience": 20,  # Steps in a row that end the run if they are non-finite, or leave a part dead.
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
    if (drawn := camera.get("drawn_size", 0)) and (drawn < 3 or drawn % 2 == 0 or camera.simulation != "plain"):
        yield 'camera.drawn_size must be 0, or odd from 3 up in the "plain" simulation'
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
    if model.variant != "compact" and (train.window or train.learn != "all"):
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
