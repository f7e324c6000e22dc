"""Write docs/reference/ from the source: python docs/reference.py. Anything without a description is an error."""

import argparse
import ast
import dataclasses
import inspect
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe

import udke_jax
from udke_jax import recipes
from udke_jax.cli.main import build_parser

NOTICE = "<!-- docs/reference.py writes this page from the source. -->"


def required(description: str | None, name: str) -> str:
    if not description:
        raise ValueError(f"{name} has no description")
    return description


def table(headings: list[str], rows: list[list[str]]) -> str:
    lines = [
        headings,
        ["---"] * len(headings),
        *([" ".join(cell.split()).replace("|", r"\|") for cell in row] for row in rows),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def comments(source: Any) -> dict[str, str]:
    """The comment beside or above each field of a dataclass, or each key of the nested dictionary in a function."""
    lines = inspect.getsource(source).splitlines()

    def at(node: Any) -> str:
        above = re.search(r"(?:^ *# .*\n)*\Z", "\n".join(lines[: node.lineno - 1]) + "\n", re.MULTILINE)[0]
        return lines[node.lineno - 1].partition("  # ")[2] or " ".join(re.findall(r"# (.*)", above))

    def keys(node: ast.Dict, prefix: str) -> Iterator[tuple[str, str]]:
        for key, value in zip(node.keys, node.values, strict=True):
            yield prefix + key.value, at(key)
            if isinstance(value, ast.Dict):
                yield from keys(value, f"{prefix}{key.value}.")

    nodes = list(ast.walk(ast.parse("\n".join(lines))))
    if inspect.isclass(source):
        return {node.target.id: at(node) for node in nodes if isinstance(node, ast.AnnAssign)}
    return dict(keys(next(node for node in nodes if isinstance(node, ast.Dict)), ""))


def config_page() -> Iterator[str]:
    yield "# Config fields"
    yield "Set one with `--config.FIELD=VALUE`, or on what `load_config` returns. The defaults are the paper's."
    told = comments(recipes.base_config) | {f"model.{k}": v for k, v in comments(udke_jax.ModelConfig).items()}
    config, groups = recipes.base_config().to_dict(), ("model", "data", "camera", "train")
    sections = {"The run": {name: value for name, value in config.items() if name not in groups}}
    sections |= {f"`{group}`": {f"{group}.{k}": v for k, v in config[group].items()} for group in groups}
    for title, fields in sections.items():
        rows = [[f"`{name}`", f"`{value!r}`", required(told.get(name), name)] for name, value in fields.items()]
        yield f"## {title}\n\n{table(['Field', 'Default', 'Meaning'], rows)}"


def commands_page() -> Iterator[str]:
    yield "# Commands\n\n`python train.py` is `udke train`, and `python evaluate.py` is `udke evaluate`."
    (commands,) = (action for action in build_parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, parser in commands.choices.items():
        rows, formatter = [], parser._get_formatter()
        for action in parser._actions[1:]:
            value = formatter._format_args(action, action.dest.upper())
            flag = f"{', '.join(action.option_strings)} {value if action.nargs != 0 else ''}".strip()
            rows.append([f"`{flag}`", required(action.help, f"udke {name} {flag}").replace("*", r"\*")])
        yield f"## udke {name}\n\n{parser.description}\n\n{table(['Argument', 'Meaning'], rows)}"


def described(name: str, value: Any, level: str = "##") -> Iterator[str]:
    yield f"{level} {name}".replace("__", r"\_\_")
    if not inspect.isclass(value):
        given = inspect.signature(value).parameters.values()
        bare = inspect.Signature([p.replace(annotation=p.empty) for p in given if p.name != "self"])
        yield f"```text\n{name}{bare}\n```"
    for section in griffe.Docstring(required(value.__doc__, name)).parse("google", warnings=False):
        if section.kind.value in ("parameters", "attributes"):
            heading = "Argument" if section.kind.value == "parameters" else "Field"
            yield table([heading, "Meaning"], [[f"`{each.name}`", each.description] for each in section.value])
        elif section.kind.value == "raises":
            yield from (f"**Raises** `{each.annotation}`: {each.description}" for each in section.value)
        elif section.kind.value == "returns":
            yield "**Returns:** " + " ".join(each.description for each in section.value)
        else:
            yield re.sub(r"^>>> (.|\n)*", lambda found: f"```pycon\n{found[0]}\n```", section.value, flags=re.MULTILINE)
    if dataclasses.is_dataclass(value) and "Attributes:" not in value.__doc__:
        yield table(["Field", "Meaning"], [[f"`{k}`", required(v, k)] for k, v in comments(value).items()])
    elif inspect.isclass(value):
        inherited = vars(value.__base__) if dataclasses.is_dataclass(value.__base__) else {}
        for method, function in {**inherited, **vars(value)}.items():
            if inspect.isfunction(function) and function.__doc__ and (method == "__call__" or method[0] != "_"):
                yield from described(f"{name}.{method}", function, "###")


def python_page() -> Iterator[str]:
    yield "# Python\n\nThese are all of the public names: those of `udke_jax`, and those that a config file imports."
    for name in sorted(udke_jax.__all__, key=str.lower):
        yield from described(name, getattr(udke_jax, name))
    for name in recipes.__all__:
        yield from described(f"recipes.{name}", getattr(recipes, name))


def pages() -> dict[str, str]:
    made = {"python.md": python_page(), "commands.md": commands_page(), "config.md": config_page()}
    return {name: "\n\n".join([NOTICE, *parts]) + "\n" for name, parts in made.items()}


if __name__ == "__main__":
    for name, page in pages().items():
        (Path(__file__).with_name("reference") / name).write_text(page)
