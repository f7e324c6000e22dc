"""The page's own pieces of HTML. Whatever came from a visitor or a file is escaped here."""

from __future__ import annotations

import base64
import html
from typing import TYPE_CHECKING

from udke_jax.imagefiles import formats
from udke_jax.reporting.text import printable

if TYPE_CHECKING:
    from udke_jax.page.actions import PageState
    from udke_jax.page.photo import Rendering


HEADING = "<h1>UDKE</h1><p>Estimates a photo's blur, and enlarges or sharpens the photo without it.</p>"
HINT = "<small>Drag the handle to compare. Scroll or pinch to zoom, then drag to move.</small>"


def drop(megabytes: float) -> str:
    return (
        '<label class="drop"><input type="file"><strong>Drop, paste or choose a picture</strong>'
        f"<small>{formats.NAMES}, up to {megabytes:g} MB</small></label>"
    )


def status(state: PageState) -> str:
    if state.failed:
        return f'<p class="error" role="alert">error: {_text(state.message)}</p>'
    if state.progress is not None:
        value = f'value="{state.progress:.3f}"' if state.progress else ""
        return f'<p>{_text(state.message)}</p><progress aria-label="Progress" {value}></progress>'
    if state.message or not (state.photo and state.outcome):
        return f'<p role="status">{_text(state.message or "Drop a picture to compare bicubic with UDKE.")}</p>'
    photo, outcome = state.photo, state.outcome
    if outcome.settings.region:
        what = f"{photo.width} &times; {photo.height}, preview of the region"
    else:
        what = f"{photo.width} &times; {photo.height} to {outcome.facts['width']} &times; {outcome.facts['height']}"
        what += ", of which the region is shown" * outcome.cropped
    return f'<p class="done" role="status"><b>{_text(photo.name)}</b>: {what}</p>'


def picker(state: PageState) -> str:
    if not (state.photo and state.region):
        return ""
    photo, sides = state.photo, (state.photo.width, state.photo.height) * 2
    place = ";".join(
        f"{name}:{100 * pixels / side:.3f}%"
        for name, pixels, side in zip(("left", "top", "width", "height"), state.region, sides, strict=True)
    )
    return (
        f'<h2>Region to preview</h2><button class="map" {"disabled" * state.locked} '
        'aria-label="Pick the region with a click or the arrow keys">'
        f'<img alt="" src="{_inline(photo.overview)}"><span style="{place}"></span></button>'
        "<small>Click to move it.</small>"
    )


def download(outcome: Rendering | None, key: str) -> str:
    if not outcome:
        return ""
    return f'<a class="download" href="download/{_text(key)}" download>Download {_text(outcome.name)}</a>'


def facts(outcome: Rendering | None) -> str:
    if not outcome:
        return ""
    found, side = outcome.facts, len(outcome.facts["kernel"])
    command = " ".join(
        f"<span>{_text(word)}</span>" for word in outcome.command
    )  # So that no line ends in a flag's dash.
    return (
        f'<section><h2>Kernel</h2><img class="kernel" alt="The blur" src="{_inline(outcome.kernel)}">'
        f"<small>{side} &times; {side}, {'as named' if outcome.settings.kernel else 'estimated'}</small></section>"
        f'<section><h2>Noise</h2><p class="noise">{found["noise"]:.2f}</p>'
        f"<small>grey levels, {'estimated' if found['noise_estimated'] else 'as set'}</small></section>"
        f'<section class="wide"><h2>The same as a command</h2><code class="command">{command}</code></section>'
    )


def warnings(outcome: Rendering | None) -> str:
    notes = outcome.facts["notes"] if outcome else ()
    return "".join(f'<p class="warning">warning: {_text(note)}</p>' for note in notes)


def _text(text: str) -> str:
    return html.escape(printable(text))


def _inline(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
