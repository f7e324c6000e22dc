"""What each kind of device is given to run, read from the lowered programs."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tiny

import udke_jax as udke
from udke_jax.model.conv import conv3x3
from udke_jax.training import step
from udke_jax.training.config import phases_of


def floats(*shape):
    return jax.ShapeDtypeStruct(shape, np.float32)


def lowered(function, platform, *args):
    return function.trace(*args).lower(lowering_platforms=(platform,)).as_text()


def precisions(text, kind="convolution|dot_general"):
    products = re.findall(rf"stablehlo\.(?:{kind})\b.*", text)
    return {match[0] if (match := re.search("HIGHEST|HIGH", line)) else "DEFAULT" for line in products}


@pytest.mark.parametrize(
    ("function", "shapes", "trick"),
    [
        (jax.grad(lambda x: udke.degrade(x, jnp.ones((3, 3))).var()), [(8, 8, 3)], "optimization_barrier"),
        (udke.degrade, [(256, 256, 3), (7, 7)], "stablehlo.convolution"),
        (udke.degrade_adjoint, [(128, 128, 3), (7, 7)], "stablehlo.convolution"),
        (conv3x3, [(1, 32, 32, 128), (3, 3, 128, 128)], "tensor<1x3x128x128xf32>"),
        (
            udke.solve_k,
            [(5, 4, 4, 1), (5, 8, 8, 1), (3, 3), ()],
            r"(cholesky|potrf|triang|trsm).*\(tensor<9x9xf32>",
        ),
    ],
    ids=["fence", "direct blur", "direct adjoint", "Winograd", "one factorisation at a time"],
)
def test_a_trick_for_the_cpu_reaches_no_other_device(function, shapes, trick):
    texts = {name: lowered(jax.jit(function), name, *(floats(*s) for s in shapes)) for name in ("cpu", "cuda", "tpu")}
    assert [name for name, text in texts.items() if re.search(trick, text)] == ["cpu"]


def test_solve_k_takes_the_fft_on_a_tpu_unless_told_otherwise():
    solve, problem = (
        jax.jit(udke.solve_k, static_argnums=(4, 5)),
        (floats(4, 4, 1), floats(8, 8, 1), floats(3, 3), 1, 2),
    )
    assert ["convolution" in lowered(solve, "tpu", *problem, method) for method in ("auto", "conv")] == [False, True]


def test_training_multiplies_as_configured_and_simulates_in_true_float32():
    found = {}
    for precision in ("default", "highest"):
        config = tiny.smoke(f"--config.train.precision={precision}", "--config.camera.jpeg_share=0.5")
        text = step.lower_step(config, phases_of(config, 1)[0], step.make_mesh(jax.devices()[:1]), 0).as_text()
        blocks = "\n".join(line for line in text.splitlines() if "tensor<8x8xf32>" in line)  # JPEG's transform.
        found[precision] = precisions(text, "convolution"), precisions(blocks, "dot_general"), precisions(text)
    assert found["default"][:2] == ({"DEFAULT"}, {"HIGHEST"})
    assert found["highest"] == ({"HIGHEST"},) * 3
