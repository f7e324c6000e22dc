"""The training loop."""

from __future__ import annotations

import contextlib
import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.experimental import multihost_utils
from tqdm import tqdm

from udke_jax.data.pipeline import batches
from udke_jax.model import store
from udke_jax.model.weights import Weights, adapt, assemble, build, weights_of
from udke_jax.training import inputs, workdir
from udke_jax.training.config import Phase, phases_of
from udke_jax.training.journal import Journal
from udke_jax.training.optimiser import learning_rate
from udke_jax.training.step import SPLIT, Batch, State, crop_side, first_state, make_mesh, make_step, place
from udke_jax.training.validation import Validator, gains, verdict
from udke_jax.training.watch import Watch

if TYPE_CHECKING:
    from ml_collections import ConfigDict


def train(config: ConfigDict, folder: Path) -> bool:
    """Train in the folder, going on from its latest checkpoint. Return whether the run is finished."""
    config = workdir.settle(folder, config)
    phases = phases_of(config, jax.device_count())
    watch = Watch(config, stop_if_dead=workdir.version_of(folder) > 1)
    with workdir.locked(folder):
        changes = workdir.check_config(folder, config)
        done = [workdir.Checkpoints(folder, phase.name).latest() for phase in phases]
        if done[-1] >= phases[-1].train.steps:
            _say(f"{folder} is already finished, at step {phases[-1].end}")
            return True
        current = max((index for index, steps in enumerate(done) if steps), default=0)
        if done[current]:
            _say("; ".join([f"resuming at step {phases[current].start + done[current]}", *changes]))
        with contextlib.closing(Run(config, folder, phases, watch, phases[current].start + done[current])) as run:
            state = run.start(phases[current])
            with watch.catching_signals():
                for index in range(current, len(phases)):
                    phase = phases[index]
                    if index > current:
                        weights = adapt(_local(state.weights), phases[index - 1].model, phase.model)
                        state = place(first_state(weights, phase.train), run.mesh)
                    state, done[index] = run.run_phase(phase, state, done[index])
                    if watch.agreed_to_stop:
                        break
        watch.raise_if_failed(folder)
        finished = done[-1] >= phases[-1].train.steps
        if finished and run.leader:
            shutil.rmtree(folder / "cache", ignore_errors=True)
        ending = (
            f"finished; the weights are in {folder}" if finished else "saved and stopped; run the same command to go on"
        )
        _say(ending + verdict(run.scores, finished))
        return finished


class Run:
    """What all phases share. Only the first host validates and writes anything but checkpoints."""

    def __init__(self, config: ConfigDict, folder: Path, phases: list[Phase], watch: Watch, step: int) -> None:
        self.config, self.folder, self.watch, self.total = config, folder, watch, phases[-1].end
        self.scores: dict[str, float] = {}  # Of the latest validation.
        self.mesh, self.leader, size = make_mesh(), jax.process_index() == 0, config.model.kernel_size
        kernels = inputs.gather_kernels(config.camera, size)
        self.pool = place(np.array(list(kernels.values()), np.float32).reshape(-1, size, size), self.mesh)
        cache = Path(config.data.cache).expanduser() if config.data.cache else folder / "cache"
        self.photos, held = inputs.gather_photos(config.data, cache, max(crop_side(p, config.camera) for p in phases))
        _say(
            f"{len(self.photos)} training photos, {len(held)} held back; "
            f"{jax.default_backend()} devices: {jax.device_count()}"
        )
        if jax.process_count() > 1:
            multihost_utils.assert_equal(
                np.array([len(self.photos), step]), "hosts must share their photos and workdir"
            )
        if self.leader:
            if not step:  # Left by a start that never saved, perhaps under another config.
                shutil.rmtree(folder / "validation", ignore_errors=True)
            self.validate = Validator(folder / "validation", held, kernels, config)
            workdir.record_config(folder, config)
            self.journal = Journal(folder, step)

    def close(self) -> None:
        if self.leader:
            self.journal.close()

    def start(self, phase: Phase) -> State:
        def fresh() -> Weights:
            return weights_of(build(phase.model, self.config.seed))

        checkpoints = workdir.Checkpoints(self.folder, phase.name)
        if checkpoints.latest():
            return checkpoints.restore(jax.eval_shape(lambda: first_state(fresh(), phase.train)), self.mesh)
        stored = store.read(self.config.init) if self.config.init else None
        weights = adapt(stored.weights, stored.config, phase.model) if stored else fresh()
        return place(first_state(weights, phase.train), self.mesh)

    def run_phase(self, phase: Phase, state: State, done: int) -> tuple[State, int]:
        """Return the state and the phase's step count, at its end or where the run was told to stop."""
        config, watch, step_fn = self.config, self.watch, make_step(self.config, phase, self.mesh)
        share = phase.train.batch // jax.process_count()
        members = range(jax.process_index() * share, (jax.process_index() + 1) * share)
        steps = range(phase.start + done + 1, phase.end + 1)
        crops = batches(
            self.photos,
            crop_side(phase, config.camera),
            config.seed,
            steps,
            members,
            config.data.candidates,
            config.data.shrink_share,
        )
        pending: list[tuple[int, Any]] = []

        def read_figures(leave: int = 0) -> None:
            while len(pending) > leave:
                number, figures = pending.pop(0)
                watch.see_step(number, {key: float(value) for key, value in _local(figures).items()})

        with tqdm(
            desc=phase.name, initial=steps.start - 1, total=self.total, disable=not self.leader, mininterval=1
        ) as bar:
            for step, pixels in zip(steps, crops, strict=True):
                batch = place(
                    Batch(pixels, np.array(members, np.int32), np.full(share, watch.wants_to_stop())), self.mesh, SPLIT
                )
                rate = learning_rate(phase.train, done)
                state, figures = step_fn(state, batch, self.pool, np.int32(step), np.float32(rate))
                done += 1
                pending.append((step, figures))
                read_figures(leave=1)  # One step behind, so that the device never waits for the host.
                bar.update()
                save = step % config.save_every == 0 or step == phase.end
                if save or watch.agreed_to_stop or step % config.log_every == 0:
                    read_figures()
                    row = watch.summary(phase) | {"learning_rate": rate}
                    if self.leader:
                        self.journal.write(step, row)
                    if save or watch.agreed_to_stop:
                        self.save(phase, step, state, validate=save)
                    bar.set_postfix({"loss": row.get("loss"), **gains(self.scores)}, refresh=False)
                if watch.agreed_to_stop:
                    break
        return state, done

    def save(self, phase: Phase, step: int, state: State, validate: bool) -> None:
        """The checkpoint comes last: if the run dies before it, these steps and writes are repeated."""
        weights = _local(state.weights)
        if self.leader:
            stored = store.Stored(phase.model, weights, {"phase": phase.name, "step": step})
            if validate:
                scores, pictures = self.validate(assemble(phase.model, weights))
                self.journal.write(step, {"phase": phase.name, **scores}, pictures)
                self.scores = scores
                best = workdir.export(self.folder, stored._replace(info=stored.info | scores))
                self.watch.see_validation(scores.get("val_psnr", 0), best)
            else:  # A stop must be quick, and must not give `best` a candidate that an unbroken run lacks.
                store.write(self.folder / "latest.safetensors", stored)
        workdir.Checkpoints(self.folder, phase.name).save(step - phase.start, state)


def _local(tree: Any) -> Any:
    """A copy on this host of arrays that every device holds whole."""
    return jax.tree.map(lambda array: np.array(array.addressable_data(0)), tree)


def _say(message: str) -> None:
    if jax.process_index() == 0:
        print(message, file=sys.stderr)
