"""The training loop, and the check of a run before it starts."""

import contextlib
import hashlib
import logging
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.sharding import Mesh
from ml_collections import ConfigDict
from tqdm import tqdm

from udke_jax.data import holdout
from udke_jax.data.pipeline import batches, pair_batches
from udke_jax.data.tfds import tensorflow
from udke_jax.errors import Interrupted
from udke_jax.imagefiles.picture import to_float
from udke_jax.model import store
from udke_jax.model.config import ModelConfig
from udke_jax.model.interface import Model
from udke_jax.model.variables import Weights
from udke_jax.model.weights import adapt
from udke_jax.reporting.text import printable
from udke_jax.storage import paths
from udke_jax.training import cluster, dataset, memory, saving
from udke_jax.training.config import Parts, Phase
from udke_jax.training.config_files import load_config
from udke_jax.training.monitor import Monitor
from udke_jax.training.optimiser import learning_rate
from udke_jax.training.step import SPLIT, Batch, State, crop_side, first_state, lower_step, make_mesh, patch_side, place
from udke_jax.training.validation import gains, validate, verdict
from udke_jax.training.workdir import Plan, locked, plan, read_record, saved_step


def train(
    config: ConfigDict | str | os.PathLike[str],
    workdir: str | os.PathLike[str],
    model: Model | None = None,
    loss: Callable[..., Any] | None = None,
    simulate: Callable[..., Any] | None = None,
) -> Model:
    """Train, or resume the run in `workdir`, and return the model that validated best.

    It reports on standard error. On the main thread, Ctrl-C and SIGTERM save the run and then raise KeyboardInterrupt.
    The workdir records which of the last three arguments were given, and a resume needs the same.

    Args:
        config: As `load_config` gives it, or a name for `load_config`. The workdir's own path resumes it as it was.
        workdir: A folder, or gs://BUCKET/PATH. One that has other files under a run's names is refused.
        model: The model to train, in place of the one that `config.model` describes. It is left unchanged. Its weights
            are the start, unless `config.init` names others.
        loss: `(model, batch) -> (scalar, metrics)`, for an `Example`. The metrics are a dict of scalars to log.
        simulate: `(key, sharp) -> Example`, from pictures `(batch, H, W, 3)` in [0, 1]. It runs under `jit`, on one
            picture at a time, and makes the validation set too.
    """
    config = config if isinstance(config, ConfigDict) else load_config(config)
    with contextlib.ExitStack() as stack:
        stack.enter_context(_logging_left_alone())
        Run(config, paths.parse(workdir), Parts(model, loss, simulate), stack).to_end()
    return store.load_model(workdir, like=model)


def check(
    config: ConfigDict, folder: paths.Location, parts: Parts, devices: Sequence[Any], tell: Callable[[str], None]
) -> None:
    """Start a run without a step taken or anything written to the workdir, and raise what it would fail with."""
    mesh = make_mesh(devices)
    with cluster.together(), tempfile.TemporaryDirectory(prefix="udke-") as scratch:
        tensorflow()
        tell(f"devices: {mesh.size} x {devices[0].device_kind}")
        run = plan(folder, config, parts, mesh.size)
        config = run.record.config
        for written in (folder, dataset.named_cache(config.data)):
            _require_writable(written)
        start(folder, run)
        tell("; ".join([f"workdir: at step {run.step} of {run.phases[-1].end}", *run.changes.values()]))
        data = _gather(folder, run, Path(scratch), Path(scratch), cropped=True)
        tell(f"data: {data.description}, {len(data.kernels)} kernels from pools")
    cluster.require_same("the number of training photos", len(data.photos + data.pairs))

    faults = []
    for phase in run.phases[run.current :]:
        with cluster.together():
            try:
                _, finding = compile_step(config, phase, mesh, len(data.kernels))
            except MemoryError as error:
                finding = "does not fit"
                faults.append(str(error))
        tell(f"phase {phase.name}, batch {phase.train.batch}: {finding}")
    with cluster.together():
        if faults:
            raise MemoryError(". And ".join(faults))
    tell("ready to train")


def _require_writable(folder: paths.Location | None) -> None:
    """Only a write would show this of a bucket."""
    if isinstance(folder, Path):
        nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            raise PermissionError(f"cannot write to {folder}: {nearest} is not a writable folder; choose another")


def start(folder: paths.Location, run: Plan) -> State:
    """The state that a run takes up: its checkpoint's, that of `init`, or a new one."""
    config = run.record.config
    phase = run.phases[run.current]
    if step := saved_step(folder, phase.name):
        like = jax.eval_shape(lambda: first_state(phase))
        return saving.read_checkpoint(folder / "checkpoints" / phase.name, step, like)
    if config.init:
        stored = store.read(config.init, phase.parts.model)
        return _state_from(stored.weights, stored.config, phase)
    if phase.parts.model is None and all(each.train.learn == "image" for each in run.phases):
        raise ValueError(
            "this recipe trains only the image steps, so the kernel estimator would stay random; name a model with a "
            "trained one as --config.init, such as a shipped one or a run of deblur_estimator"
        )
    return first_state(phase, seed=config.seed)


def _state_from(weights: Weights, source: ModelConfig, phase: Phase) -> State:
    return first_state(phase, weights if phase.parts.model else adapt(weights, source, phase.model))


def _gather(folder: paths.Location, run: Plan, cache: Path, scratch: Path, cropped: bool = False) -> dataset.Dataset:
    """If `cropped`, only the middle of each photo is decoded into the cache, since a large set could fill the disk."""
    config = run.record.config
    side = max(crop_side(phase, config.camera) for phase in run.phases)
    crop = max(side + side % 2, holdout.SIDE) if cropped else 0
    kept = folder / "validation" if run.step else None
    same_pools = run.step > config.init_step and "camera.pools" not in run.changes
    return dataset.gather(
        config, side, cache, scratch / "validation", kept, crop, run.phases[0].parts.simulate, same_pools
    )


def compile_step(config: ConfigDict, phase: Phase, mesh: Mesh, kernels: int) -> tuple[Any, str]:
    """The step for a pool of so many kernels, and the memory that it needs. MemoryError if the devices lack that."""
    with memory.explained(config, phase, mesh):
        step = lower_step(config, phase, mesh, kernels).compile()
    return step, memory.check_fit(step, config, phase, mesh)


class Run:
    """One start of a run. Its lock, files and signal handlers last until `stack` is closed."""

    def __init__(self, config: ConfigDict, folder: paths.Location, parts: Parts, stack: contextlib.ExitStack) -> None:
        self.folder = folder
        self.stack = stack
        self.mesh = make_mesh()
        self.steps: dict[str, Any] = {}  # Compiled, by phase.
        self.scores: dict[str, Any] = {}  # Of the latest validation.
        self.failure: OSError | None = None
        self.writer: saving.Writer | None = None
        with cluster.together():
            record = plan(folder, config, parts, self.mesh.size).record  # What is refused leaves no trace.
        with cluster.together():
            self.monitor = Monitor(record.config)
            if jax.process_count() == 1:  # Nothing needs saving yet, but the lock should go. Other hosts would hang.
                stack.enter_context(self.monitor.raising_on_sigterm())
            if jax.process_index() == 0:
                self.confirm_lock = stack.enter_context(locked(folder))
                if not read_record(folder):
                    record.write(folder)
        cluster.require_shared(folder)
        with cluster.together():  # The last trainer may have saved before it let go of the lock.
            self.plan = plan(folder, config, parts, self.mesh.size)
        self.config = self.plan.record.config

    def to_end(self) -> None:
        phases = self.plan.phases
        current = self.plan.current
        step = self.plan.step
        cluster.require_same(f"the step that is saved in {self.folder}", step)
        if self.plan.finished:
            _say(f"{self.folder} is already finished, at step {phases[-1].end}")
            return
        if step:
            _say("; ".join([f"resuming at step {step}", *self.plan.changes.values()]))
        with cluster.together():
            state = start(self.folder, self.plan)
            self._gather_data()
        cluster.require_same("the number of training photos", len(self.data.photos + self.data.pairs))
        self.stack.enter_context(self.monitor.catching_signals())
        for phase in phases[current:]:  # One that cannot fit then ends the run now, not after those before it.
            if phase.end > step and not any(cluster.gather(self.monitor.signal)):
                with cluster.together():
                    self._step_of(phase)
        for index in range(current, len(phases)):
            phase = phases[index]
            if index > current:
                state = _state_from(_local(state.weights), phases[index - 1].model, phase)
            with memory.explained(self.config, phase, self.mesh):
                state = self._run_phase(index, place(state, self.mesh))
            self.steps.pop(phase.name, None)
            if self.monitor.agreed_to_stop:
                break
        self._end()

    def _gather_data(self) -> None:
        scratch = Path(self.stack.enter_context(tempfile.TemporaryDirectory(prefix="udke-")))
        self.cache = dataset.named_cache(self.config.data) or _photo_cache(self.folder)
        self.data = _gather(self.folder, self.plan, self.cache, scratch)
        processes = f", in {jax.process_count()} processes" if jax.process_count() > 1 else ""
        _say(f"{self.data.description}; {jax.default_backend()} devices: {self.mesh.size}{processes}")
        if jax.process_index() == 0:
            self.writer = saving.Writer(self.folder, self.plan, scratch, self.confirm_lock)
            self.stack.callback(self.writer.close)

    def _run_phase(self, index: int, state: State) -> State:
        """Up to the phase's end, or to where the run is told to stop."""
        config = self.config
        monitor = self.monitor
        phase = self.plan.phases[index]
        pool = place(self.data.kernels, self.mesh)
        share = phase.train.batch // jax.process_count()
        members = range(jax.process_index() * share, (jax.process_index() + 1) * share)
        steps = range(phase.start + self.plan.done[index] + 1, phase.end + 1)
        side = crop_side(phase, config.camera)
        data = config.data
        crops = batches(self.data.photos, side, config.seed, steps, members, data.candidates, data.shrink_share)
        pairs: Any = (None for _ in steps)
        if data.pairs:
            patch = patch_side(phase)
            pairs = pair_batches(
                self.data.pairs, patch, phase.model.scale, config.seed, steps, members, data.candidates
            )
        pending: list[tuple[int, Any]] = []

        def read_metrics(leave: int = 0) -> None:
            while len(pending) > leave:
                number, metrics = pending.pop(0)
                monitor.see_step(number, {key: float(value) for key, value in _local(metrics).items()})

        bar = tqdm(
            desc=phase.name,
            initial=steps.start - 1,
            total=self.plan.phases[-1].end,
            disable=not self.writer,
            mininterval=1,
        )
        with contextlib.closing(crops), contextlib.closing(pairs), bar:
            for step, pixels, paired in zip(steps, crops, pairs, strict=True):
                stop = np.full(share, monitor.wants_to_stop() or self._write_failed())
                batch = place(Batch(to_float(pixels), np.array(members, np.int32), stop, paired), self.mesh, SPLIT)
                rate = learning_rate(phase.train, self.plan.done[index], max(config.init_step - phase.start, 0))
                state, metrics = self._step_of(phase)(state, batch, pool, np.int32(step), np.float32(rate))
                self.plan.done[index] += 1
                pending.append((step, metrics))
                read_metrics(leave=1)  # One step behind, so that the device never waits for the host.
                bar.update()
                due = step % config.save_every == 0 or step == phase.end
                if due or monitor.agreed_to_stop or step % config.log_every == 0:
                    read_metrics()
                    row = monitor.summary(phase) | {"learning_rate": rate}
                    self._record(phase, step, row, state, due)
                    bar.set_postfix({"loss": row.get("loss"), **gains(self.scores)}, refresh=False)
                if monitor.agreed_to_stop:
                    break
        return state

    def _record(self, phase: Phase, step: int, row: dict[str, Any], state: State, due: bool) -> None:
        """A stop only saves: it must be quick, and must not give `best` a candidate that an unbroken run lacks."""
        if not self.writer or self.failure:
            return
        try:
            self.writer.log(step, row)
            if due or self.monitor.agreed_to_stop:
                state = _local(state)
                if due:
                    self.scores, pictures = validate(phase.assemble(state.weights), self.data.validation)
                    self.writer.log(step, {"phase": phase.name, **self.scores}, pictures)
                best = self.writer.save(phase, step, state, self.scores if due else {})
                if due and "val_psnr" in self.scores:
                    self.monitor.see_validation(self.scores["val_psnr"], best)
        except OSError as error:  # The other hosts are in the next step already, so it waits until all have stopped.
            self.failure = error

    def _end(self) -> None:
        with cluster.together():
            if self.failure:
                raise self.failure
            if self.writer:
                self.writer.finish()
            if self.monitor.failure:
                raise FloatingPointError(self.monitor.failure)
        ending = "saved and stopped; run the same command to go on"
        if self.plan.finished:
            ending = f"finished; the weights are in {self.folder}"
            if not self.config.data.cache:
                cached = self.data.photos + self.data.pairs + self.data.left_out
                paths.remove_files(self.cache, {photo.path.name for photo in cached})
        _say(ending + verdict(self.scores, self.plan.finished))
        number = max(cluster.gather(self.monitor.signal))
        if number and not self.plan.finished:
            raise Interrupted(number)

    def _step_of(self, phase: Phase) -> Any:
        if phase.name not in self.steps:
            self.steps[phase.name], needs = compile_step(self.config, phase, self.mesh, len(self.data.kernels))
            _say(f"the phase {phase.name}, with a batch of {phase.train.batch}, {needs}")
        return self.steps[phase.name]

    def _write_failed(self) -> bool:
        return bool(self.failure or (self.writer and self.writer.failed()))


def _photo_cache(folder: paths.Location) -> Path:
    """Where decoded photos stay until the run ends. They are mapped into memory, so they need a disk."""
    if isinstance(folder, Path):
        return folder / "cache"
    return platformdirs.user_cache_path("udke-jax") / "photos" / hashlib.sha256(str(folder).encode()).hexdigest()[:16]


@contextlib.contextmanager
def _logging_left_alone() -> Iterator[None]:
    """Orbax logs through absl, which configures the root logger for good if that has no handler."""
    root = logging.getLogger()
    standby = logging.StreamHandler()
    standby.setLevel(logging.WARNING)
    if not root.handlers:
        root.addHandler(standby)
    try:
        yield
    finally:
        root.removeHandler(standby)


def _local(tree: Any) -> Any:
    """A copy on this host of arrays that every device holds whole."""
    return jax.tree.map(lambda array: np.array(array.addressable_data(0)), tree)


def _say(message: str) -> None:
    if jax.process_index() == 0:
        print(printable(message), file=sys.stderr)
