"""The training loop."""

from __future__ import annotations

import contextlib
import logging
import sys
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from tqdm import tqdm

from udke_jax.data.pipeline import batches
from udke_jax.errors import Interrupted
from udke_jax.model import store
from udke_jax.model.weights import Weights, adapt, build, weights_of
from udke_jax.reporting.text import printable
from udke_jax.storage import paths
from udke_jax.training import dataset
from udke_jax.training.config import Phase, phases_of, stacked
from udke_jax.training.config_files import load_config
from udke_jax.training.optimiser import learning_rate
from udke_jax.training.run import hosts, memory, workdir
from udke_jax.training.run.checkpoints import Checkpoints
from udke_jax.training.run.monitor import Monitor
from udke_jax.training.run.writer import RunWriter
from udke_jax.training.step import SPLIT, Batch, State, crop_side, first_state, lower_step, make_mesh, place
from udke_jax.training.validation import gains, validate, verdict

if TYPE_CHECKING:
    import os
    from collections.abc import Iterator

    from jax.sharding import Mesh
    from ml_collections import ConfigDict

    from udke_jax.model.interface import Model


def train(config: ConfigDict | str, workdir: str | os.PathLike[str]) -> Model:
    """Train, or resume the run in `workdir`, and return the model that validated best.

    It reports on standard error. On the main thread, Ctrl-C and SIGTERM save the run and then raise KeyboardInterrupt.

    Args:
        config: As `load_config` gives it, or a name for `load_config`.
        workdir: A folder, or gs://BUCKET/PATH. One that has other files under a run's names is refused.
    """
    folder = paths.parse(workdir)
    with contextlib.ExitStack() as stack:
        stack.enter_context(_logging_left_alone())
        Run(load_config(config) if isinstance(config, str) else config, folder, stack).to_end()
    return store.load_model(workdir)


def start(config: ConfigDict, folder: paths.Location, phase: Phase) -> State:
    """The state that a run takes up in this phase: its checkpoint's, that of `init`, or a new one."""

    def fresh() -> Weights:
        return weights_of(build(phase.model, config.seed))

    checkpoints = Checkpoints(folder, phase.name)
    if checkpoints.latest():
        return checkpoints.read(jax.eval_shape(lambda: first_state(fresh(), phase.train)))
    stored = store.read(config.init) if config.init else None
    return first_state(adapt(stored.weights, stored.config, phase.model) if stored else fresh(), phase.train)


def compile_step(config: ConfigDict, phase: Phase, mesh: Mesh, kernels: int) -> tuple[Any, str]:
    """The step for a pool of so many kernels, and the memory that it needs. MemoryError if the devices lack that."""
    with memory.explained(config, phase, mesh):
        step = lower_step(config, phase, mesh, kernels).compile()
    return step, memory.check_fit(step, config, phase, mesh)


class Run:
    """One start of a run. Its lock, files and signal handlers last until `stack` is closed."""

    def __init__(self, config: ConfigDict, folder: paths.Location, stack: contextlib.ExitStack) -> None:
        self.folder, self.stack, self.mesh = folder, stack, make_mesh()
        self.steps: dict[str, Any] = {}  # Compiled, by phase.
        self.scores: dict[str, Any] = {}  # Of the latest validation.
        self.failure: OSError | None = None
        with hosts.together():
            self.config = config = workdir.resolve_config(folder, config)
            self.phases = phases_of(config, self.mesh.size)
            self.monitor = Monitor(config, stop_if_dead=workdir.version_of(folder) > 1)
            if jax.process_count() == 1:  # Nothing needs saving yet, but the lock should go. Other hosts would hang.
                stack.enter_context(self.monitor.raising_on_sigterm())
            self.writer = RunWriter(folder, config, stack) if jax.process_index() == 0 else None
        hosts.require_shared(folder)
        with hosts.together():
            self.changes = workdir.check_config(folder, config)
            self.done = workdir.progress(folder, self.phases, config.init_step)

    @property
    def finished(self) -> bool:
        return self.done[-1] >= self.phases[-1].train.steps

    def to_end(self) -> None:
        config, phases, monitor = self.config, self.phases, self.monitor
        current, step = workdir.position(phases, self.done)
        hosts.require_same(f"the step that is saved in {self.folder}", step)
        if self.finished:
            _say(f"{self.folder} is already finished, at step {phases[-1].end}")
            return
        if step:
            _say("; ".join([f"resuming at step {step}", *self.changes]))
        with hosts.together():
            state = start(config, self.folder, phases[current])
            self._gather_data(step)
        hosts.require_same("the number of training photos", len(self.data.photos))
        self.stack.enter_context(monitor.catching_signals())
        for phase in phases[current:]:  # One that cannot fit then ends the run now, not after those before it.
            if phase.end > step and not any(hosts.gather(monitor.signal)):
                with hosts.together():
                    self._step_of(phase)
        for index in range(current, len(phases)):
            phase = phases[index]
            if index > current:
                state = first_state(adapt(_local(state.weights), phases[index - 1].model, phase.model), phase.train)
            with memory.explained(config, phase, self.mesh):
                state = self._run_phase(index, place(state, self.mesh))
            self.steps.pop(phase.name, None)
            if monitor.agreed_to_stop:
                break
        self._end()

    def _gather_data(self, step: int) -> None:
        config, on_disk = self.config, paths.is_disk(self.folder)
        scratch = Path(self.stack.enter_context(tempfile.TemporaryDirectory(prefix="udke-")))
        self.cache = dataset.named_cache(config.data) or workdir.photo_cache(self.folder, on_disk)
        side = max(crop_side(phase, config.camera) for phase in self.phases)
        kept = self.folder / "validation" if step else None
        self.data = dataset.gather(config, side, self.cache, scratch / "validation", kept)
        processes = f", in {jax.process_count()} processes" if jax.process_count() > 1 else ""
        _say(f"{self.data.description}; {jax.default_backend()} devices: {self.mesh.size}{processes}")
        if self.writer:
            self.writer.begin(config, step, scratch, on_disk)

    def _run_phase(self, index: int, state: State) -> State:
        """Up to the phase's end, or to where the run is told to stop."""
        config, monitor, phase = self.config, self.monitor, self.phases[index]
        pool = place(stacked(self.data.kernels, phase.model.kernel_size), self.mesh)
        share = phase.train.batch // jax.process_count()
        members = range(jax.process_index() * share, (jax.process_index() + 1) * share)
        steps = range(phase.start + self.done[index] + 1, phase.end + 1)
        side, data = crop_side(phase, config.camera), config.data
        crops = batches(self.data.photos, side, config.seed, steps, members, data.candidates, data.shrink_share)
        pending: list[tuple[int, Any]] = []

        def read_metrics(leave: int = 0) -> None:
            while len(pending) > leave:
                number, metrics = pending.pop(0)
                monitor.see_step(number, {key: float(value) for key, value in _local(metrics).items()})

        bar = tqdm(
            desc=phase.name, initial=steps.start - 1, total=self.phases[-1].end, disable=not self.writer, mininterval=1
        )
        with contextlib.closing(crops), bar:
            for step, pixels in zip(steps, crops, strict=True):
                stop = np.full(share, monitor.wants_to_stop() or self._write_failed())
                batch = place(Batch(pixels, np.array(members, np.int32), stop), self.mesh, SPLIT)
                rate = learning_rate(phase.train, self.done[index], max(config.init_step - phase.start, 0))
                state, metrics = self._step_of(phase)(state, batch, pool, np.int32(step), np.float32(rate))
                self.done[index] += 1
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
                    self.scores, pictures = validate(phase.model, state.weights, self.data.validation)
                    self.writer.log(step, {"phase": phase.name, **self.scores}, pictures)
                best = self.writer.save(phase, step, state, self.scores if due else {})
                if due and "val_psnr" in self.scores:
                    self.monitor.see_validation(self.scores["val_psnr"], best)
        except OSError as error:  # The other hosts are in the next step already, so it waits until all have stopped.
            self.failure = error

    def _end(self) -> None:
        with hosts.together():
            if self.failure:
                raise self.failure
            if self.writer:
                self.writer.finish()
            self.monitor.raise_if_failed(self.folder)
        ending = "saved and stopped; run the same command to go on"
        if self.finished:
            ending = f"finished; the weights are in {self.folder}"
            if not self.config.data.cache:
                paths.remove_files(self.cache, (photo.path.name for photo in self.data.photos + self.data.left_out))
        _say(ending + verdict(self.scores, self.finished))
        if (number := max(hosts.gather(self.monitor.signal))) and not self.finished:
            raise Interrupted(number)

    def _step_of(self, phase: Phase) -> Any:
        if phase.name not in self.steps:
            self.steps[phase.name], needs = compile_step(self.config, phase, self.mesh, len(self.data.kernels))
            _say(f"the phase {phase.name} {needs}")
        return self.steps[phase.name]

    def _write_failed(self) -> bool:
        return bool(self.failure or (self.writer and self.writer.failed()))


@contextlib.contextmanager
def _logging_left_alone() -> Iterator[None]:
    """Orbax logs through absl, which configures the root logger for good if that has no handler."""
    root, standby = logging.getLogger(), logging.StreamHandler()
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
