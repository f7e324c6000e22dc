from types import SimpleNamespace

import pytest

gr = pytest.importorskip("gradio")

from udke_jax.page import layout  # noqa: E402
from udke_jax.page.actions import PageState  # noqa: E402


def updates(*states):
    actions = SimpleNamespace(served=SimpleNamespace(models={"automatic": None}), show=lambda *_: iter(states))
    changed = next(event.fn for event in layout.build(actions, 1).fns.values() if event.name == "changed")
    return list(changed(SimpleNamespace(session_hash="a")))


def test_the_last_update_alone_shows_how_a_job_ended():
    last = {
        part.elem_id: update for part, update in updates(PageState("Busy", progress=0), PageState("Over"))[-1].items()
    }
    assert "Over" in last["status"]["value"]
    assert last["cancel"]["visible"] is False


@pytest.mark.parametrize("states", [(), (PageState("Busy", progress=0),)])
def test_a_job_that_another_replaced_ends_without_touching_the_page(states):
    assert updates(*states)[-1] == gr.skip()
