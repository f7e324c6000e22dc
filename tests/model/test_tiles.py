import pytest

from udke_jax.model import tiles


@pytest.mark.parametrize("halo", [40, 16, 12, 8])
@pytest.mark.parametrize("tile", [64, 100, 256, 1000])
def test_spans_cover_every_length_once_and_keep_their_halo(tile, halo):
    for length in range(1, 1300):
        spans = [rows for rows, _ in tiles.fitting((length, 1), tile, halo).tiles((length, 1))]
        assert [0, *(span.last for span in spans)] == [*(span.first for span in spans), length]
        for span in spans:
            assert span.first < span.last
            assert span.size <= max(tile, 4 * halo)
            assert span.first == 0 or span.first - span.start >= halo
            assert span.start + span.size - span.last >= (halo if span.last < length else 0)


@pytest.mark.parametrize("blur", [1, 27, 63, 201])
def test_a_wide_blur_leaves_a_margin_on_the_canvas_and_a_halo_of_its_reach(blur):
    for length in range(1, 2000, 7):
        canvas = tiles.with_margin((length, 300), blur)
        side, spans = canvas.sides[0], list(dict.fromkeys(rows for rows, _ in canvas.tiles((length, 300))))
        assert [0, *(span.last for span in spans)] == [*(span.first for span in spans), length]
        for span in spans:
            assert span.size + blur <= side
            assert span.first == 0 or span.first - span.start > blur / 2
            assert span.start + span.size - span.last >= (blur / 2 if span.last < length else 0)


def test_a_large_tile_does_not_widen_a_narrow_picture():
    assert tiles.fitting((30_000, 100), 1024, 8).sides == (1024, 128)
