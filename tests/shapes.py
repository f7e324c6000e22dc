"""Checks the shapes and kinds of number in the package's annotations, at every call that a test makes.

An axis that is named twice in one signature has one length. An alias such as `Kernel` says nothing of the other
arguments, so it is checked alone. jaxtyping's own hook cannot tell the two apart, and cannot see the aliases that the
solvers define for type checkers only.
"""

import ast
import functools
import importlib.machinery
import inspect
import sys
import types
import typing

import jaxtyping

_CHECK = "__import__('shapes').checked({spelt_out})"


def _members(hint):
    return typing.get_args(hint) if typing.get_origin(hint) in (typing.Union, types.UnionType) else [hint]


def _is_array(hint):
    return isinstance(hint, type) and issubclass(hint, jaxtyping.AbstractArray)


@functools.cache
def _of_any_library(hint):
    return hint.dtype[typing.Any, hint.dim_str]


def _fits(value, hint, alone):
    if typing.get_origin(hint) is tuple and isinstance(value, tuple) and ... not in typing.get_args(hint):
        return all(_fits(*pair, alone) for pair in zip(value, typing.get_args(hint), strict=True))
    arrays = [member for member in _members(hint) if _is_array(member)]
    if not arrays or not hasattr(value, "shape") or (not value.shape and len(arrays) < len(_members(hint))):
        return True
    if not all(isinstance(length, int) for length in value.shape):  # They are symbolic, for an export.
        return True
    if alone:
        with jaxtyping.jaxtyped("context"):
            return _fits(value, hint, alone=False)
    return any(isinstance(value, _of_any_library(member)) for member in arrays)


def checked(spelt_out):
    """`spelt_out` are the parameters whose annotations name their axes."""

    def decorate(function):
        @functools.cache
        def hints():
            found = {}
            for name, hint in function.__annotations__.items():
                try:
                    found[name] = eval(hint, function.__globals__) if isinstance(hint, str) else hint
                except NameError:  # A type that is local to a function.
                    continue
            return found, inspect.signature(function)

        @functools.wraps(function)
        def wrapper(*arguments, **options):
            result = function(*arguments, **options)
            found, signature = hints()
            with jaxtyping.jaxtyped("context"):
                for name, value in {**signature.bind(*arguments, **options).arguments, "return": result}.items():
                    hint = found.get(name)
                    if not _fits(value, hint, alone=name not in spelt_out):
                        raise AssertionError(f"{function.__name__}: {name} is {_described(value)}, not {hint}")
            return result

        return wrapper

    return decorate


def _described(value):
    if isinstance(value, tuple):
        return list(map(_described, value))
    return f"{getattr(value, 'dtype', '')}{getattr(value, 'shape', '')}"


class _Decorate(ast.NodeTransformer):
    def visit_If(self, node):
        if getattr(node.test, "id", "") == "TYPE_CHECKING":
            node.test = ast.Constant(True)
        return self.generic_visit(node)

    def visit_FunctionDef(self, node):
        hints = {arg.arg: arg.annotation for arg in (*node.args.args, *node.args.kwonlyargs)} | {"return": node.returns}
        spelt_out = [name for name, hint in hints.items() if hint and "'" in ast.unparse(hint)]
        warns = "stacklevel" in ast.unparse(node) or "locals()" in ast.unparse(node)  # A wrapper would be a frame more.
        if not warns:
            node.decorator_list.append(ast.parse(_CHECK.format(spelt_out=spelt_out), mode="eval").body)
        return self.generic_visit(node)


class _Loader(importlib.machinery.SourceFileLoader):
    def get_code(self, name):
        tree = _Decorate().visit(ast.parse(self.get_data(self.path)))
        return compile(ast.fix_missing_locations(tree), self.path, "exec", dont_inherit=True)


class _Finder:
    @staticmethod
    def find_spec(name, path=None, target=None):
        if not name.startswith("udke_jax."):
            return None
        spec = importlib.machinery.PathFinder.find_spec(name, path)
        if spec:
            spec.loader = _Loader(name, spec.origin)
        return spec


def install():
    """Call it before the package's modules are imported."""
    sys.meta_path.insert(0, _Finder)
