import jax
import numpy as np
import pytest
import reference

from udke_jax.degradation.space_to_depth import to_depth
from udke_jax.model.compact.solves import weighted_solves
from udke_jax.model.unroll import observe


@pytest.mark.parametrize(("scale", "centred"), [(2, False), (3, False), (4, False), (2, True), (3, True), (4, True)])
@pytest.mark.usefixtures("inner_function")
def test_given_the_sharp_picture_the_weighted_solves_find_the_kernel(photo, scale, centred):
    scene, size = photo[: 90 * scale, 120 : 120 + 90 * scale] / np.float32(255), 4 * scale + 3
    true, start = np.roll(reference.gaussian(size, 0.8 * scale, 0.55 * scale), 1, 0), reference.gaussian(size, scale)
    low = reference.degrade_centred(scene, true, scale) if centred else reference.degrade(scene, true, scale)
    solve = jax.jit(weighted_solves, static_argnums=(4, 5, 6))
    given = observe(low[None, 6:-6, 6:-6], 0), to_depth(scene[None], scale), start[None].astype(np.float32)
    found = solve(*given, np.float32([0.1]), scale, size, centred)[0]
    left = np.linalg.norm(found - true, axis=(1, 2)) / np.linalg.norm(start - true)
    # Uneven weights bias the second solve, and the third fits ridges, which are not the picture.
    assert max(left[0], left[3]) < 0.2
    assert left[1] < 0.4
    step, wanted = found[2] - start, true - start
    assert (step * wanted).sum() > 0.6 * np.linalg.norm(step) * np.linalg.norm(wanted)
