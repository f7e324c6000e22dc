"""The page's controls, and which action each one starts."""

# Gradio finds `gr.Request` and `gr.EventData` among the annotations, so they are not postponed here.
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gradio as gr

from udke_jax.choices import KERNELS, LARGEST_SCALE
from udke_jax.page import markup
from udke_jax.page.actions import Actions, PageState
from udke_jax.page.settings import TASKS
from udke_jax.photo.options import Options

Updates = Iterator[dict[Any, Any]]


def build(actions: Actions, megabytes: float) -> gr.Blocks:
    models = actions.served.models
    scales = {name: model.config.scale for name, model in models.items() if model}
    first = next(iter(models))

    with gr.Blocks(title="UDKE", analytics_enabled=False, fill_width=True) as page:
        _html(markup.HEADING, "heading")
        with gr.Column(elem_id="grid"):
            drop = _html("", "drop", "drop.js", html_template=markup.drop(megabytes), limit=megabytes * 1e6)
            with gr.Column(elem_id="settings", min_width=0):
                task = gr.Radio(list(TASKS), value=TASKS[0], label="Task", info="Deblur removes camera shake")
                scale = gr.Slider(1, LARGEST_SCALE, scales.get(first, 2), step=0.5, label="Scale", buttons=[])
                strength = gr.Slider(
                    0, 1, Options.strength, step=0.05, label="Strength", info="Less if too harsh", buttons=[]
                )
                noise = gr.Textbox(label="Noise, in 8-bit grey levels", placeholder="estimated", max_lines=1)
                kernel = gr.Textbox(
                    label="Kernel", placeholder="estimated", info=f"Or {', '.join(KERNELS)}", max_lines=1
                )
                model = gr.Dropdown(list(models), value=first, label="Model", filterable=False)
            with gr.Column(elem_id="stage", min_width=0):
                with gr.Row(elem_id="bar"):
                    status = _html(markup.status(PageState()), "status", "settings.js")
                    cancel = gr.Button("Cancel", visible=False, size="md", elem_id="cancel")
                    whole = gr.Button("Restore the whole picture", visible=False, size="md", elem_id="whole")
                    download = _html("", "download")
                warnings = _html("", "warnings")
                slider = gr.ImageSlider(interactive=False, show_label=False, buttons=["fullscreen"], elem_id="slider")
                _html(markup.HINT, "hint")
            with gr.Column(elem_id="side", min_width=0):
                picker = _html("", "picker", "picker.js")
                facts = _html("", "facts")
        controls = [model, scale, strength, noise, kernel, task]

        def parts(state: PageState, key: str) -> dict[Any, dict[str, Any]]:
            running, outcome = state.progress is not None, state.outcome
            # Nothing is left to do once the whole result is shown, or is too large to be.
            complete = state.download and (outcome is state.download or state.download.cropped)
            shown: dict[Any, dict[str, Any]] = {
                status: {"value": markup.status(state)},
                picker: {"value": markup.picker(state)},
                download: {"value": markup.download(None if running else state.download, key)},
                cancel: {"visible": running},
                whole: {
                    "visible": bool(state.photo) and not (complete or running),
                    "value": "Show the whole picture" if state.download else "Restore the whole picture",
                    "variant": "secondary" if state.download else "primary",
                },
                **{control: {"interactive": not state.locked} for control in controls},
            }
            if state.fresh or not running:  # Until then the last result stays, to compare the next one with.
                shown[slider] = {"value": outcome and tuple(map(str, outcome.pair))}
                shown[facts] = {"value": markup.facts(outcome)}
                shown[warnings] = {"value": markup.warnings(outcome)}
            return shown

        def follow(request: gr.Request, values: tuple[Any, ...], everything: bool = False) -> Updates:
            key, sent, ended = request.session_hash or "", dict[Any, Any](), False
            for state in actions.show(key, values, everything):
                ended = state.progress is None
                new, sent = parts(state, key), {} if ended else sent
                changed = {part: gr.update(**props) for part, props in new.items() if sent.get(part) != props}
                yield changed or gr.skip()
                sent = new
            # Gradio sends the last value again, or blanks every control if there was none. Nothing may follow an
            # ending, since of two values that arrive together a browser may show only the second.
            if not ended:
                yield gr.skip()

        def changed(request: gr.Request, *values: Any) -> Updates:
            yield from follow(request, values)

        def enlarge_whole(request: gr.Request, *values: Any) -> Updates:
            yield from follow(request, values, everything=True)

        def picked(request: gr.Request, event: gr.EventData, *values: Any) -> Updates:
            actions.pick(request.session_hash or "", (float(event.across), float(event.down)))
            yield from follow(request, values)

        def refused(event: gr.EventData) -> dict[Any, Any]:
            return {part: gr.update(**props) for part, props in parts(PageState(str(event.error), True), "").items()}

        def stop(request: gr.Request) -> None:
            actions.cancel(request.session_hash or "")

        def greet(request: gr.Request) -> str:
            return request.session_hash or ""

        outputs = list(parts(PageState(), ""))
        quiet: dict[str, Any] = {"show_progress": "hidden", "api_visibility": "private", "trigger_mode": "multiple"}
        quiet["preprocess"] = False  # `Settings` checks the values, with the command's messages.
        gr.on([drop.upload, status.submit], changed, controls, outputs, **quiet)
        model.change(lambda name, now: scales.get(name, now), [model, scale], scale, **quiet).then(
            changed, controls, outputs, **quiet
        )
        task.change(lambda name: gr.update(visible=name == TASKS[0]), task, scale, **quiet)
        picker.select(picked, controls, outputs, **quiet)
        whole.click(enlarge_whole, controls, outputs, **quiet)
        drop.clear(refused, None, outputs, **quiet)
        cancel.click(stop, **quiet)
        page.load(greet, None, drop, **quiet)
    # The worker is what runs one job at a time. These only wait for it, and Cancel must get past them.
    return page.queue(default_concurrency_limit=None)


def _html(value: str, name: str, script: str | None = None, **more: Any) -> gr.HTML:
    code = (Path(__file__).parent / "static" / script).read_text() if script else None
    return gr.HTML(value, elem_id=name, js_on_load=code, apply_default_css=False, **more)
