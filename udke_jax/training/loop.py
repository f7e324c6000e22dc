"""The training loop."""

from __future__ import annotations

import contextlib
import signal
import sys
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from udke_jax.data.pipeline import batches
from udke_jax.io import storage
from udke_jax.model import store
from udke_jax.model.weights import Weights, adapt, build, weights_of
from udke_jax.training import hosts, inputs, memory, workdir
from udke_jax.training.checkpoints import Checkpoints
from udke_jax.training.config import Phase, phases_of
from udke_jax.training.optimiser import learning_rate
from udke_jax.training.records import Records
from udke_jax.training.step import SPLIT, Batch, State, crop_side, first_state, make_mesh, place
from udke_jax.training.validation import gains, verdict
from udke_jax.training.watch import Watch, handling

if TYPE_CHECKING:
    from collections.abc import Iterator

    from ml_collections import ConfigDict


class Outcome(NamedTuple):
    finished: bool
    signal: int = 0  # The one that any host was sent.


def train(config: ConfigDict, folder: str | storage.Location) -> bool:
    """Train in the folder, going on from its latest checkpoint. Return whether the run is finished."""
    return attempt(config, storage.parse(folder)).finished


def attempt(config: ConfigDict, folder: storage.Location) -> Outcome:
    """`train`, for a caller that must know why it stopped."""
    early: list[int] = []

    def leave(number: int, _: Any) -> None:
        early.append(number)  # Python drops the exception if the signal lands in a finaliser.
        sys.exit(128 + number)

    with contextlib.ExitStack() as stack:
        if jax.process_count() == 1:  # Nothing needs saving yet, but the lock should go. Several hosts may be blocked.
            stack.enter_context(handling([signal.SIGTERM], leave))
        with hosts.together():
            config = workdir.settle(folder, config)
            phases = phases_of(config, jax.device_count())
            watch = Watch(config, stop_if_dead=workdir.version_of(folder) > 1)
            records = Records(folder, watch, stack) if jax.process_index() == 0 else None
        hosts.require_shared(folder)
        with hosts.together():
            changes = workdir.check_config(folder, config)
            done = workdir.progress(folder, phases)
        current, step = workdir.position(phases, done)
        hosts.require_same(f"the step that is saved in {folder}", step)
        if done[-1] >= phases[-1].train.steps:
            _say(f"{folder} is already finished, at step {phases[-1].end}")
            return Outcome(True)
        if step:
            _say("; ".join([f"resuming at step {step}", *changes]))
        with hosts.together():
            run = Run(config, folder, phases, watch, step, records)
            state = start(config, folder, phases[current])
        hosts.require_same("the number of training photos", len(run.photos))
        stack.enter_context(watch.catching_signals())
        watch.signal = max([watch.signal, *early])
        run.compile_ahead([phase for phase in phases[current:] if phase.end > step])
        for index in range(current, len(phases)):
            phase = phases[index]
            if index > current:
                weights = adapt(_local(state.weights), phases[index - 1].model, phase.model)
                state = first_state(weights, phase.train)
            with memory.explained(config, phase, run.mesh):
                state, done[index] = run.run_phase(phase, place(state, run.mesh), done[index])
            run.compiled.pop(phase.name, None)
            if watch.agreed_to_stop:
                break
        return run.end(finished=done[-1] >= phases[-1].train.steps)


def start(config: ConfigDict, folder: storage.Location, phase: Phase) -> State:
    """The state that a run takes up in this phase: its checkpoint's, that of `init`, or a new one."""

    def fresh() -> Weights:
        return weights_of(build(phase.model, config.seed))

    checkpoints = Checkpoints(folder, phase.name)
    if checkpoints.latest():
        return checkpoints.read(jax.eval_shape(lambda: first_state(fresh(), phase.train)))
    stored = store.read(config.init) if config.init else None
    return first_state(adapt(stored.weights, stored.config, phase.model) if stored else fresh(), phase.train)


class Run:
    """What all phases share."""

    def __init__(
        self,
        config: ConfigDict,
        folder: storage.Location,
        phases: list[Phase],
        watch: Watch,
        step: int,
        records: Records | None,
    ) -> None:
        self.config, self.folder, self.watch, self.records = config, folder, watch, records
        self.mesh, self.total, size = make_mesh(), phases[-1].end, config.model.kernel_size
        self.failure: OSError | None = None
        self.compiled: dict[str, jax.stages.Compiled] = {}
        kernels = inputs.gather_kernels(config.camera, size)
        self.pool = np.array(list(kernels.values()), np.float32).reshape(-1, size, size)
        on_disk = storage.is_disk(folder)
        self.own_cache = workdir.photo_cache(folder, on_disk)
        cache = inputs.named_cache(config.data) or self.own_cache.expanduser()
        side = max(crop_side(phase, config.camera) for phase in phases)
        self.photos, held = inputs.gather_photos(config.data, cache, side)
        processes = f", in {jax.process_count()} processes" if jax.process_count() > 1 else ""
        _say(
            f"{len(self.photos)} training photos, {len(held)} held back; "
            f"{jax.default_backend()} devices: {jax.device_count()}{processes}"
        )
        if records:
            records.begin(config, step, held, kernels, on_disk)

    def compile_ahead(self, phases: list[Phase]) -> None:
        """A phase that cannot fit then ends the run now, and not after the phases before it."""
        for phase in phases:
            if any(hosts.gather(self.watch.signal)):
                return
            with hosts.together():
                self._step_of(phase)

    def run_phase(self, phase: Phase, state: State, done: int) -> tuple[State, int]:
        """Return the state and the phase's step count, at its end or where the run was told to stop."""
        config, watch = self.config, self.watch
        share, pool = phase.train.batch // jax.process_count(), place(self.pool, self.mesh)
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

        with (
            contextlib.closing(crops),
            tqdm(
                desc=phase.name, initial=steps.start - 1, total=self.total, disable=not self.records, mininterval=1
            ) as bar,
        ):
            for step, pixels in zip(steps, crops, strict=True):
                batch = place(
                    Batch(pixels, np.array(members, np.int32), np.full(share, self._wants_to_stop())), self.mesh, SPLIT
                )
                rate = learning_rate(phase.train, done)
                state, figures = self._step_of(phase)(state, batch, pool, np.int32(step), np.float32(rate))
                done += 1
                pending.append((step, figures))
                read_figures(leave=1)  # One step behind, so that the device never waits for the host.
                bar.update()
                save = step % config.save_every == 0 or step == phase.end
                if save or watch.agreed_to_stop or step % config.log_every == 0:
                    read_figures()
                    row = watch.summary(phase) | {"learning_rate": rate}
                    if self.records and not self.failure:
                        with self._stopping_on_failure():
                            self.records.log(step, row)
                            if save or watch.agreed_to_stop:
                                self.records.save(phase, step, _local(state), validate=save)
                        bar.set_postfix({"loss": row.get("loss"), **gains(self.records.scores)}, refresh=False)
                if watch.agreed_to_stop:
                    break
        return state, done

    def end(self, finished: bool) -> Outcome:
        with hosts.together():
            if self.failure:
                raise self.failure
            if self.records:
                self.records.finish()
            self.watch.raise_if_failed(self.folder)
        if finished:
            storage.remove_folder(self.own_cache)
        ending = f"finished; the weights are in {self.folder}"
        if not finished:
            ending = "saved and stopped; run the same command to go on"
        if self.records:
            _say(ending + verdict(self.records.scores, finished))
        return Outcome(finished, max(hosts.gather(self.watch.signal)))

    def _step_of(self, phase: Phase) -> jax.stages.Compiled:
        if phase.name not in self.compiled:
            self.compiled[phase.name], summary = memory.fitted_step(self.config, phase, self.mesh, len(self.pool))
            _say(f"the phase {phase.name} {summary}")
        return self.compiled[phase.name]

    def _wants_to_stop(self) -> bool:
        return bool(self.watch.wants_to_stop() or self.failure or (self.records and self.records.writer.failed()))

    @contextlib.contextmanager
    def _stopping_on_failure(self) -> Iterator[None]:
        """The other hosts are in the next step already, so the error waits until all have stopped."""
        try:
            yield
        except OSError as error:
            self.failure = error


def _local(tree: Any) -> Any:
    """A copy on this host of arrays that every device holds whole."""
    return jax.tree.map(lambda array: np.array(array.addressable_data(0)), tree)


def _say(message: str) -> None:
    if jax.process_index() == 0:
        print(message, file=sys.stderr)
