import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import tiny
from numpy.testing import assert_allclose, assert_array_equal

from udke_jax import load_config
from udke_jax.model.unroll import observe, unroll
from udke_jax.model.weights import assemble, build, shapes_of, weights_of
from udke_jax.training import step as steps
from udke_jax.training.config import phases_of


def setting(config, devices, photo):
    phase, mesh = phases_of(config, devices)[-1], steps.make_mesh(jax.devices()[:devices])
    side, count, size = steps.crop_side(phase, config.camera), phase.train.batch, phase.model.kernel_size
    crops = np.stack([photo[8 * i : 8 * i + side, 100 : 100 + side] for i in range(count)]) / np.float32(255)
    batch = steps.place(steps.Batch(crops, np.arange(count, dtype=np.int32), np.zeros(count, bool)), mesh, steps.SPLIT)
    return phase, mesh, (batch, np.zeros((0, size, size), np.float32), np.int32(1))


def gradient(photo, devices, *overrides):
    config = tiny.smoke("--config.train.batch=8", *overrides)
    phase, mesh, inputs = setting(config, devices, photo)
    return jax.jit(steps.make_gradient(config, phase, mesh))(weights_of(build(phase.model)), *inputs)[:2]


@pytest.mark.long
def test_devices_accumulation_and_rematerialisation_leave_the_gradient_alone(photo):
    expected, figures = gradient(photo, 1)
    assert all(np.abs(value).max() > 0 for value in expected.values())
    for variant in ((4,), (2, "--config.train.accumulate=2", "--config.train.remat")):
        found, same = gradient(photo, *variant)
        assert same["loss"] == pytest.approx(float(figures["loss"]), rel=1e-5)
        for name, value in expected.items():
            assert_allclose(found[name], value, atol=5e-3 * np.abs(value).max(), err_msg=name)


def test_the_step_gathers_nothing_donates_its_state_and_skips_a_non_finite_update(photo):
    config = tiny.smoke()
    phase, mesh, inputs = setting(config, 4, photo)
    start = jax.device_get(weights_of(build(phase.model)))
    state = steps.place(steps.first_state(phase, start), mesh)
    step = steps.make_step(config, phase, mesh).lower(state, *inputs, np.float32(0)).compile()
    assert "all-reduce" in step.as_text()
    assert "all-gather" not in step.as_text()
    skipped, figures = step(state, *inputs, np.float32(np.inf))
    assert state.weights["hypanet/w1"].is_deleted()
    assert figures["bad_steps"] == 1
    jax.tree.map(assert_array_equal, skipped.weights, start)
    taken, figures = step(skipped, *inputs, np.float32(1e-3))
    assert figures["bad_steps"] == 0
    assert np.abs(taken.weights["hypanet/w1"] - start["hypanet/w1"]).max() == pytest.approx(1e-3, rel=0.05)


def lowerable(config, photo):
    config.pretrain = type(config)()  # Only the last phase is lowered.
    phase, mesh, inputs = setting(config, 4, photo)
    weights = {name: jax.ShapeDtypeStruct(shape, jnp.float32) for name, shape in shapes_of(phase.model).items()}
    state = jax.eval_shape(lambda w: steps.first_state(phase, w), weights)
    return phase, steps.make_step(config, phase, mesh), (state, *inputs, np.float32(0))


def test_the_program_does_not_grow_with_the_stage_count(photo):
    sizes = []
    for stages in (3, 12):
        _, step, args = lowerable(tiny.smoke(f"--config.model.stages={stages}"), photo)
        sizes.append(step.lower(*args).as_text().count("\n"))
    assert sizes[1] < 1.03 * sizes[0]


@pytest.mark.parametrize("platform", ["tpu", "cuda"])
@pytest.mark.parametrize("name", ["paper_x2", "compact_x2"])
def test_training_and_inference_lower_for_accelerators_in_32_bits(photo, name, platform):
    config = load_config(name, ["--config.train.batch=4", "--config.model.dtype=bfloat16", "--config.train.remat"])
    phase, step, args = lowerable(config, photo)
    infer = jax.jit(lambda weights, y: unroll(assemble(phase.model, weights), observe(y, 2.55)).images)
    for function, inputs in ((step, args), (infer, (args[0].weights, np.zeros((1, 48, 48, 3), np.float32)))):
        text = jax.export.export(function, platforms=[platform])(*inputs).mlir_module()
        assert "stablehlo.convolution" in text
        ours = {str(v.aval.dtype) for e in reference.equations(function.trace(*inputs).jaxpr.jaxpr) for v in e.outvars}
        assert not ours & {"float64", "complex128", "int64", "uint64"}
        # Paddings and other attributes are dense i64, and JAX 0.12 gives its own cumsum a scalar i64 loop counter.
        values = re.sub(r"dense<[^>]*> : tensor<[\dx]*i64>|tensor<i64>", "", text)
        assert not set(re.findall(r"tensor<[\dx]*(?:complex<)?(?:f64|i64)>", values))
