"""What a user's stricter settings, an export or another device would meet."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import reference
import tiny
from numpy.testing import assert_allclose

import udke_jax as udke
from udke_jax.model import programs
from udke_jax.solvers import iterative

Y, X, KERNEL = map(np.float32, reference.problem(0, 8, 8, 3, 3, 2))


@pytest.mark.parametrize(
    "operator",
    [udke.Blur(KERNEL), udke.Frames(np.stack([KERNEL] * 2), 2), udke.VaryingBlur(np.tile(KERNEL, (2, 2, 1, 1)), 2)],
    ids=["blur", "frames", "grid"],
)
def test_the_operators_and_their_derivatives_trace_under_strict_promotion(operator):
    def everything(operator, x):
        y = operator(x)
        restored = udke.restore(y, operator, lambda image, sigma: image, 2)
        return (operator.adjoint(y) + restored).sum() + operator.solve_k(y, x, 1, "simplex").kernel.sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(everything, 1), operator, X).shape == X.shape


@pytest.mark.parametrize("name", ["compact_x2", "paper_small_x2", "deblur"])
def test_the_shipped_models_and_their_derivatives_trace_under_strict_promotion(name):
    y = np.zeros((1, 48, 48, 3), np.float32)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        model = udke.load_model(name)
        assert jax.eval_shape(jax.grad(lambda y: model(y, 2)[0].sum()), y).shape == y.shape


def batch_of(*arrays):
    (batch,) = jax.export.symbolic_shape("batch")
    return [jax.ShapeDtypeStruct((batch, *array.shape), array.dtype) for array in arrays]


@pytest.mark.parametrize("options", [{}, {"boundary": "valid"}], ids=["wrap", "valid"])
@pytest.mark.parametrize("name", ["solve_k", "solve_x"])
def test_a_solver_is_exported_for_any_batch_and_every_platform(name, options):
    solve = jax.jit(lambda y, x: getattr(udke, name)(y, x, KERNEL, 0.1, **options))
    exported = jax.export.export(solve, platforms=("cpu", "cuda", "tpu"))(*batch_of(Y, X))
    found = jax.export.deserialize(exported.serialize()).call(np.stack([Y, Y, 1 - Y]), np.stack([X] * 3))
    assert_allclose(found[2], getattr(reference, name)(1 - Y, X, KERNEL, 0.1, 2, **options), atol=1e-4)


def test_the_papers_model_is_served_for_any_batch_by_a_process_that_has_only_jax(tmp_path):
    model = udke.create_model(tiny.SCALED)
    exported = jax.export.export(jax.jit(lambda y: model(y, 2.0)[0][-1]))(*batch_of(X))
    (tmp_path / "model").write_bytes(exported.serialize())
    np.save(tmp_path / "y.npy", y := np.stack([X, 1 - X, X / 2]))
    code = """
import pathlib, sys, jax, numpy
jax.numpy.linalg.cholesky(numpy.eye(1))
served = jax.export.deserialize(bytearray(pathlib.Path("model").read_bytes()))
numpy.save("x.npy", served.call(numpy.load("y.npy")))
assert not {"flax", "udke_jax"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    assert_allclose(np.load(tmp_path / "x.npy"), model(y, 2.0)[0][-1], atol=1e-4)


def lowered(platform, function, *shapes):
    arrays = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    return jax.jit(function).trace(*arrays).lower(lowering_platforms=(platform,)).as_text()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_takes_a_prime_height_without_a_loop(platform):
    shapes = (509, 510, 3), (1018, 1020, 3)
    assert "stablehlo.while" not in lowered(platform, lambda y, x: udke.normal_equations(y, x, 11), *shapes)
    assert "stablehlo.while" in lowered("cpu", lambda y, x: udke.normal_equations(y, x, 11), *shapes)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_takes_several_steps_in_each_turn_of_an_iteration(platform):
    def steps(platform):
        text = lowered(platform, lambda v: iterative.conjugate_gradient(jax.numpy.cumsum, abs, v), (5,))
        return len(re.findall(r"call @step", text))

    assert (steps("cpu"), steps(platform)) == (1, iterative.STEPS_A_TURN)


def test_the_accelerators_programs_solve_the_same_problem(monkeypatch):
    """Their branches run here, and their limit on factorising."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *arguments, default, cpu: default(*arguments))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    y, x, kernel = reference.problem(0, 9, 11, 1, 5, 2)  # A shape that no other test has compiled.
    weights = y > 0.2
    expected = reference.weighted_k(y, x, kernel, 0.1, 2, weights=weights)
    assert_allclose(udke.solve_k(y, x, kernel, 0.1, weights=weights), expected, atol=1e-4)
    expected = reference.solve_x(y, x, kernel, 0.1, 2, weights=weights)
    assert_allclose(udke.solve_x(y, x, kernel, 0.1, weights=weights), expected, atol=1e-4)


def test_the_cpu_of_a_machine_with_a_gpu_gets_programs_of_its_own(monkeypatch):
    monkeypatch.setattr(jax.export, "default_export_platform", lambda: "cuda")
    assert programs.platform() == "cuda"
    with jax.default_device(jax.devices("cpu")[0]):
        assert (programs.platform(), programs.accelerators()) == ("cpu", ())


def test_a_device_without_memory_fails_one_picture_in_one_line(udke, photos, tmp_path, monkeypatch):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 9GiB.\nmore")

    monkeypatch.setattr(programs.CachedJit, "_find", exhausted)
    for words in (("upscale", photos), ("evaluate", "--data", photos, "--model", "compact_x2")):
        status, _, err = udke(*words, "-o", tmp_path / words[0])
        assert status == 1
        assert err.count("out of memory (RESOURCE_EXHAUSTED") >= 3
        assert "--tile" in err


@pytest.mark.parametrize(("words", "expected"), [("upscale a.png -o b.png", "false"), ("train --workdir a", None)])
def test_only_training_reserves_a_gpus_memory(udke, monkeypatch, tmp_path, words, expected):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE")
    udke(*words.split())
    assert os.environ.get("XLA_PYTHON_CLIENT_PREALLOCATE") == expected
