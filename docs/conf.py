"""The site's settings. Its pages load nothing from another host: Furo has no web fonts, and formulas are text."""

import re

project = "udke-jax"
extensions = ["myst_nb"]
exclude_patterns = ["conf.py", "reference.py"]
html_theme, html_title, html_show_copyright, html_copy_source = "furo", project, False, False
html_static_path = html_css_files = ["code.css"]
smartquotes = False  # Or --scale would start with a dash that no shell takes.

myst_heading_anchors = 3
myst_update_mathjax = False
nb_custom_formats = {".py": ["jupytext.reads", {"fmt": "py:percent"}]}
nb_execution_mode, nb_execution_timeout, nb_execution_raise_on_error = "auto", 1800, True
nb_execution_in_temp = True
nb_output_stderr = "remove"  # Progress bars.


def add_sidebar(app: object, name: str, source: list[str]) -> None:
    """From the index's links, so that the index itself stays plain Markdown."""
    for section in source[0].split("\n## ")[1:] if name == "index" else ():
        pages = "\n".join(re.findall(r"]\((\S+)\.(?:md|py)\)", section))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n{pages}\n```\n"


def setup(app: object) -> None:
    app.connect("source-read", add_sidebar)
