"""The training config: every field, its default, and the checks on it."""

import dataclasses
import difflib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

from ml_collections import ConfigDict

from udke_jax.kernels.sample import FAMILIES
from udke_jax.model import store
from udke_jax.model.config import ModelConfig
from udke_jax.model.interface import Model
from udke_jax.model.variables import Weights
from udke_jax.model.weights import assemble

# The weights that each value of `learn` trains, by the start of their names.
LEARNERS = {
    "all": ("",),
    "first_kernel": ("net_k0/",),
    "kernel": ("net_k0/", "net_k/", "hypanet_k/"),
    "image": ("net_x/", "net_w/", "hypanet_x/"),
    "image_and_first_kernel": ("net_x/", "hypanet_x/", "net_k0/"),
    "judge": ("judge/",),
}
# The choices for each field that has few.
_CHOICES = {
    "camera.simulation": ("plain", "photos", "wide_blur", "gaussian8"),
    "train.loss": ("l1", "l2", "psnr"),
    "train.optimiser": ("adam", "muon", "soap"),
    "train.precision": ("default", "high", "highest"),
}
# The fields under `camera` that each simulation does not read.
_OF_PHOTOS = "measured_share oversharpened_share pattern_share"
_OF_CAMERAS = f"{_OF_PHOTOS} finish_share soft_scene_share highlight_share grain_share"
_OF_FILES = "estimate_share soft_colour_share resized_clean_share"
_UNREAD = {
    "plain": _OF_CAMERAS,
    "photos": "periodic_share drawn_size",
    "wide_blur": f"wrap periodic_share {_OF_PHOTOS} {_OF_FILES}",
    "gaussian8": f"periodic_share drawn_size pools jpeg_share {_OF_CAMERAS} {_OF_FILES} families."
    + " families.".join(FAMILIES),
}


def base_config() -> ConfigDict:
    """The paper's x2 recipe without its 1-stage start, which `add_pretraining` supplies."""
    model = dataclasses.asdict(ModelConfig())
    del model["max_noise"]
    model["parametrisation"] = "auto"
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
                "pairs": "",  # Folders of real, registered LR and HR pairs, separated by commas.
                "pair_share": 0.5,  # Of examples that are such pairs, if `folders` or `tfds` give photos too.
                "range": "",  # "WHITE" or "BLACK,WHITE" for photos of more than 8 bits, where it cannot be inferred.
                "synthetic": 0,  # How many generated patterns to add to the photos.
                "screens": 0,  # How many generated screenshots, signs and line drawings to add.
                "pages": 0,  # How many generated pages of print and bar codes to add.
                "facades": 0,  # How many generated buildings to add. Halos are hard to see on their parallel edges.
                "cache": "",  # Where decoded photos are kept. By default in the workdir, until the run ends.
                "validation": 16,  # How many photos to hold back, up to a quarter of them.
                "candidates": 1,  # Each crop is the most detailed of this many, so that fewer are empty.
                "shrink_share": 0.0,  # Of crops that are cut up to 1.7 times larger and shrunk, to lose their own blur.
            },
            "camera": {
                # "plain" is the paper's degradation. "photos" adds resizers and cameras' processing, and "wide_blur"
                # is shake and defocus at scale 1. "gaussian8" is the degradation of that protocol, at any width.
                "simulation": "plain",
                # The blur wraps around the crop, as in the paper. That makes a perfect edge, which gives the kernel
                # away. Otherwise a larger crop is blurred and trimmed.
                "wrap": True,
                "periodic_share": 0.0,  # In "plain", of crops whose opposite edges are made to match before the blur.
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
                # Of examples that a camera took: blurred in linear light and, in "photos", processed. This and the
                # next six are not in "plain".
                "finish_share": 0.0,
                "measured_share": 0.0,  # In "photos", of cameras that lie between a measured DSLR and a measured phone.
                "oversharpened_share": 0.0,  # In "photos", of cameras that resolve little and sharpen hard.
                "pattern_share": 0.0,  # In "photos", of scenes that say little about their blur, and are only resized.
                "soft_scene_share": 0.0,  # Of scenes that are soft in themselves, which a model would take for blur.
                "highlight_share": 0.0,  # Of scenes with highlights beyond white, around which a model would ring.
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
                # model "kernel" or "image_and_first_kernel". The paper's model takes only "all". The deblur model's
                # "judge" is trained apart from the rest, and after it.
                "learn": "all",
                "known_share": 0.12,  # Compact and deblur models: of examples that get the true kernel, as from a user.
                # "l1" is the paper's. "l2" is the root mean square for images. "psnr" is the logarithm of each
                # patch's squared error, so that noisy patches do not drown clean ones. With either of those two, a
                # kernel's loss is the logarithm of its squared error. The deblur model has a loss of its own.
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
                # on a recent GPU, "high" is three bfloat16 passes on a TPU and no different on a GPU, and "highest" is
                # true float32.
                "precision": "default",
            },
            # Phases that run before `train`, in name order. Each has `steps` and `stages`, and shares the fields of
            # `train` unless it sets its own. `recipes.add_pretraining` adds one.
            "pretrain": {},
            "round_batch": False,  # At a run's first start, round up a batch that the devices cannot share evenly.
            "log_every": 100,  # Steps between rows of metrics.
            "save_every": 2_000,  # Steps between checkpoints. Validation runs at each.
            "max_minutes": 0.0,  # Save and stop after this long, or 0 for no limit.
            # Stop after this many consecutive steps with a non-finite loss, an all-zero kernel, or no gradient for
            # one of the networks.
            "patience": 20,
        }
    )


def flattened(tree: Mapping[str, Any] | ConfigDict, prefix: str = "") -> dict[str, Any]:
    """By dotted names, and with tuples for lists."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        if isinstance(value, dict | ConfigDict):
            flat |= flattened(value, f"{prefix}{key}.")
        else:
            flat[prefix + key] = tuple(value) if isinstance(value, list) else value
    return flat


def require_field(name: str, fields: Collection[str]) -> None:
    if name in fields:
        return
    section = name.rpartition(".")[0]
    abbreviated = [field for field in fields if name == f"{section}.{_initials(field.removeprefix(f'{section}.'))}"]
    nearest = abbreviated or difflib.get_close_matches(name, fields, 1, cutoff=0)
    raise ValueError(f"the config has no field {name}; the nearest is {nearest[0]}")


def _initials(name: str) -> str:
    return "".join(word[:1] for word in name.split("_"))


def with_defaults(config: ConfigDict) -> ConfigDict:
    """A copy with every field. Sections of the user's own are kept, and any other unknown field is refused."""
    complete = base_config()
    fields = flattened(complete)
    for name in flattened(config):
        section, _, field = name.partition(".")
        if section != "pretrain" and (section in complete or not field):
            require_field(name, fields)
    with complete.ignore_type():
        complete.update(config.to_dict())
    return complete


def add_pretraining(config: ConfigDict, name: str, steps: int, stages: int, **changes: Any) -> None:
    """Add a phase to run before `config.train`, whose other settings it shares. Phases run in name order."""
    with config.pretrain.unlocked():
        config.pretrain[name] = ConfigDict({"steps": steps, "stages": stages, **changes})


class Parts(NamedTuple):
    """What the user gives `train` in place of the recipe's own."""

    model: Model | None = None
    loss: Callable[..., Any] | None = None
    simulate: Callable[..., Any] | None = None

    def names(self) -> dict[str, str]:
        given = {role: part for role, part in self._asdict().items() if part is not None}
        return {role: getattr(part, "__name__", type(part).__name__) for role, part in given.items()}


class Phase(NamedTuple):
    name: str
    start: int  # Steps taken by earlier phases.
    model: ModelConfig
    train: ConfigDict  # `config.train` with this phase's changes, and `stages`.
    parts: Parts

    @property
    def end(self) -> int:
        return self.start + self.train.steps

    def assemble(self, weights: Weights) -> Model:
        return assemble(self.model, weights, self.parts.model)


def family(model: ModelConfig | ConfigDict) -> str:
    """The variant whose recipe suits the model. One with parts of the user's own is named as in "Compact(Mine)"."""
    name = model.variant.partition("(")[0].lower()
    return name if name in ("compact", "deblur") else "paper"


def split_list(value: str) -> list[str]:
    return [part.strip() for part in value.split(",") if part.strip()]


def pair_share(data: ConfigDict) -> float:
    """Of the examples that are real pairs. The rest are simulated."""
    if not data.pairs:
        return 0
    return data.pair_share if data.folders or data.tfds else 1


def model_config(config: ConfigDict) -> ModelConfig:
    """The structure of the model, from a config with every field, which is checked."""
    _refuse(_faults(config))
    camera = config.camera
    fields = config.model.to_dict()
    fields["max_noise"] = float(max(*camera.noise_levels, camera.max_noise if camera.any_noise_share else 0))
    if fields["parametrisation"] == "auto" and config.init:
        start = store.read(config.init).config
        if start.variant == config.model.variant:
            fields["parametrisation"] = start.parametrisation
    return ModelConfig.from_dict(fields)


def phases_of(
    config: ConfigDict, devices: int, parts: Parts | None = None, batches: Mapping[str, int] | None = None
) -> list[Phase]:
    """The checked phases in order, leaving out those with no steps. `batches` are those that a run began with."""
    model = model_config(config)
    parts = parts or Parts()
    phases: list[Phase] = []
    for name, changes in [*config.pretrain.items(), ("train", {"stages": model.stages})]:
        for field in changes:
            require_field(f"pretrain.{name}.{field}", [f"pretrain.{name}.{key}" for key in ("stages", *config.train)])
        train = ConfigDict({**config.train, **changes})
        if not train.steps:
            continue
        if batches and name in batches:
            train.batch = batches[name]
        elif config.round_batch:
            train.batch += -train.batch % max(devices * train.accumulate, 1)
        _refuse(_phase_faults(config, train, devices, parts), "train: " if name == "train" else f"pretrain.{name}: ")
        start = phases[-1].end if phases else 0
        phases.append(Phase(name, start, dataclasses.replace(model, stages=train.stages), train, parts))
    return phases


def unread_fields(config: ConfigDict, train: ConfigDict | None = None) -> Iterator[tuple[str, Any, str]]:
    """Each field that is changed although the recipe does not read it: its name, its default, and the reason.

    With `train`, those of that phase too.
    """
    camera = config.camera
    kind = family(config.model)
    names = _UNREAD.get(camera.simulation, "").split()
    if camera.simulation == "wide_blur" and camera.families.mixture:
        names.append("families.mixture")
    unread = {f"camera.{name}": f'in the "{camera.simulation}" simulation' for name in names}
    if not camera.pools:
        unread |= dict.fromkeys(["camera.pool_share", "camera.flip_pools"], "without camera.pools")
    if not (config.data.pairs and (config.data.folders or config.data.tfds)):
        unread["data.pair_share"] = "unless data.pairs is mixed with data.folders or data.tfds"
    # The deblurring recipe sets a level, which need not be undone to turn its noise off.
    if not camera.any_noise_share and camera.max_noise != max(camera.noise_levels, default=0) and kind != "deblur":
        unread["camera.max_noise"] = "without camera.any_noise_share"
    names = ["model.dtype"] if kind == "deblur" else []
    if train is not None:
        names += {"paper": ["train.window", "train.known_share"], "deblur": ["train.loss"]}.get(kind, [])
    unread |= dict.fromkeys(names, f"on the {kind} model")
    defaults = flattened(base_config())
    values = flattened(config) | flattened(train or {}, "train.")
    return ((name, defaults[name], why) for name, why in unread.items() if values[name] != defaults[name])


def refuse_unread(config: ConfigDict, train: ConfigDict | None = None) -> None:
    for name, default, why in unread_fields(config, train):
        raise ValueError(f"{name} has no effect {why}; leave it at {default!r}")


def _refuse(faults: Iterator[str], prefix: str = "") -> None:
    for fault in faults:
        raise ValueError(prefix + fault)


def _bad_choices(values: Mapping[str, Any]) -> Iterator[str]:
    for name, choices in _CHOICES.items():
        if values.get(name, choices[0]) not in choices:
            yield f"{name} is {values[name]!r}; choose {', '.join(choices[:-1])} or {choices[-1]}"


def _faults(config: ConfigDict) -> Iterator[str]:
    camera = config.camera
    values = flattened(config)
    yield from _bad_choices(values)
    for name in ("log_every", "save_every", "patience", "train.steps", "data.validation", "data.candidates"):
        if values[name] < 1:
            yield f"{name} must be at least 1"
    for name in flattened(base_config()):
        if name.endswith(("_share", "cooldown")) and not 0 <= values[name] <= 1:
            yield f"{name} must be from 0 to 1"
    if config.init_step < 0 or (config.init_step and not config.init):
        yield "init_step must be at least 0, and needs the weights of that step as init"
    if camera.drawn_size and (camera.drawn_size < 3 or camera.drawn_size % 2 == 0):
        yield "camera.drawn_size must be 0, or odd from 3 up"
    if min(camera.families.values()) < 0 or not sum(camera.families.values()):
        yield "camera.families must be non-negative weights, not all 0"
    if min(camera.noise_levels, default=-1) < 0:
        yield "camera.noise_levels must hold at least one level, and none below 0"
    refuse_unread(config)


def _phase_faults(config: ConfigDict, train: ConfigDict, devices: int, parts: Parts) -> Iterator[str]:
    model = config.model
    yield from _bad_choices(flattened(train, "train."))
    if train.accumulate < 1 or train.batch < 1 or train.batch % (devices * train.accumulate):
        yield (
            f"batch={train.batch} must be a multiple of {devices} devices times accumulate={train.accumulate}; "
            "change it, or in a new run set --config.round_batch"
        )
    if (
        train.patch < (config.camera.drawn_size or model.kernel_size) + 2 * model.scale
        or not 0 <= train.window <= train.patch
    ):
        yield f"patch={train.patch} must be wider than the kernel, and window={train.window} no wider than the patch"
    learners = {"paper": ["all"], "deblur": ["all", "first_kernel", "image", "judge"]}.get(
        family(model), [*LEARNERS][:-1]
    )
    if train.learn not in learners:
        yield f"learn is {train.learn!r}, but the {family(model)} model takes only {', '.join(learners)}"
    if min(train.steps, train.warmup, train.halve_every, train.gamma, train.early_weight, train.learning_rate) < 0:
        yield "steps, warmup, halve_every, gamma, early_weight and learning_rate cannot be negative"
    if train.clip <= 0 or not 0 <= train.cooldown <= 1:
        yield "clip must be positive, and cooldown from 0 to 1"
    if parts.model is not None and train.stages != model.stages:
        yield f"it has {train.stages} stages, but the model that was given has {model.stages}; set this phase's steps=0"
    if config.data.pairs and (parts.simulate or family(model) == "deblur"):
        yield "data.pairs cannot be used with a simulate of your own, or with the deblurring model, whose patches wrap"
    if parts.loss is None:  # The user's own may read any field.
        refuse_unread(config, train)
