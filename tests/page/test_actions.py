"""The order of jobs and the life of files, with a resizer in place of the model so that a test can hold it up."""

import io
import threading
from types import SimpleNamespace

import pytest
from PIL import Image

from udke_jax.page import jobs
from udke_jax.page import photo as photos
from udke_jax.page.actions import Actions
from udke_jax.page.jobs import Worker
from udke_jax.page.settings import ServedModels
from udke_jax.photo.files import Enlarged

PLAIN = ("automatic", 2, 1, "")


@pytest.fixture
def engine(monkeypatch):
    engine = SimpleNamespace(started=[], finished=[], go=threading.Event())

    def upscale_file(source, kind, options, progress):
        engine.started.append(source.name)
        assert engine.go.wait(60)
        if progress:
            progress(1)
        image, content = Image.open(source.file), io.BytesIO()
        x, y, w, h = options.framing.box(image.height, image.width)
        image.resize((2 * w, 2 * h), box=(x, y, x + w, y + h)).save(content, "PNG")
        engine.finished.append(source.name)
        return Enlarged(content.getvalue(), {}, {"width": 2 * w, "height": 2 * h, "kernel": [[1.0]]})

    monkeypatch.setattr(photos, "upscale_file", upscale_file)
    return engine


@pytest.fixture
def actions(tmp_path, engine):
    actions = Actions(ServedModels({"automatic": None}), jobs.Visits(tmp_path), Worker())
    yield actions
    engine.go.set()
    actions.worker.close()


def upload(actions, key, size=(40, 30)):
    visit = actions.visits.begin(key, f"{key}.png")
    Image.new("RGB", size).save(visit.upload, "PNG")
    visit.received = True
    return visit


def reach(states, words):
    return next(state for state in states if words in state.message)


def test_a_second_job_waits_and_a_cancelled_one_stops(actions, engine):
    upload(actions, "a"), upload(actions, "b")
    first, second = actions.show("a", PLAIN), actions.show("b", PLAIN)
    reach(first, "Estimating"), reach(second, "Waiting")
    assert engine.started == ["a.png"]
    actions.cancel("a")
    engine.go.set()
    assert list(first)[-1].message == "Cancelled."
    assert list(second)[-1].download.name == "b_x2.png"
    assert engine.finished == ["b.png"]


def test_new_settings_silence_the_earlier_job(actions, engine):
    upload(actions, "a")
    old, new = actions.show("a", PLAIN), actions.show("a", ("automatic", 2, 0.5, ""))
    reach(old, "Estimating"), reach(new, "Waiting")
    engine.go.set()
    assert list(old) == []
    assert list(new)[-1].download.command[-2:] == ["--strength", "0.5"]


def test_a_full_result_outlives_previews_and_is_offered_only_for_its_settings(actions, engine, monkeypatch):
    engine.go.set()
    monkeypatch.setattr(photos, "LARGEST_SHOWN", 10**6)
    visit = upload(actions, "a", (801, 601))
    whole = list(actions.show("a", PLAIN, whole=True))[-1].download
    assert (Image.open(whole.file).size, Image.open(whole.pair[1]).size) == ((1602, 1202), (576, 384))
    assert list(actions.show("a", ("automatic", 2, 0.5, "")))[-1].download is None
    actions.pick("a", (1, 1))
    state = list(actions.show("a", PLAIN))[-1]
    assert (state.outcome.settings.region, state.download) == ((513, 409, 288, 192), whole)
    assert len(list(visit.folder.glob("*/result"))) == 2


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (("compact_x2", 2, 1, ""), "this server has no model compact_x2"),
        (("automatic", 9, 1, ""), "unsupported scale 9"),
        (("automatic", None, 1, ""), "scale is '', but must be a number"),
        (("automatic", 2, 1, "nan"), "noise is nan"),
        (("automatic", 2, 1, "", "/etc/kernel.npy"), "no kernel is named"),
    ],
)
def test_bad_settings_are_named_and_nothing_runs(actions, engine, values, cause):
    upload(actions, "a")
    (state,) = actions.show("a", values)
    assert state.failed
    assert cause in state.message
    assert engine.started == []


def test_uploads_are_deleted_when_replaced_or_idle_and_their_number_is_limited(actions, monkeypatch):
    monkeypatch.setattr(jobs, "MOST", 2)
    replaced, idle, active = (upload(actions, key) for key in "aab")
    with pytest.raises(ValueError, match="pictures of 2 pages"):
        upload(actions, "c")
    idle.used -= jobs.IDLE + 1
    actions.visits.end_idle()
    assert [visit.folder.exists() for visit in (replaced, idle, active)] == [False, False, True]
