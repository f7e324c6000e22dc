import pytest

from udke_jax.inference import tiles


@pytest.mark.parametrize("halo", [16, 12])
@pytest.mark.parametrize("tile", [64, 100, 256, 1000])
def test_spans_cover_every_length_once_and_keep_their_halo(tile, halo):
    for length in range(1, 1300):
        spans = tiles.spans(length, tile, halo)
        assert [0, *(span.last for span in spans)] == [*(span.first for span in spans), length]
        for span in spans:
            assert span.first < span.last
            assert span.size <= tile
            assert span.first == 0 or span.first - span.start >= halo
            assert span.start + span.size - span.last >= (halo if span.last < length else 0)
