"""Forecasts from their definitions as text, which a command is given and a model remembers.

A definition is parsed, and never executed.
"""

import ast
from collections.abc import Callable
from typing import Any

import xarray as xr

from xtailcal._errors import InputError
from xtailcal.cf.roles import find_name, require_name
from xtailcal.forecasts import Ensemble, Forecast, Mixture, Parametric, Probabilities, Quantiles
from xtailcal.postprocess._moments import smooth

_EXAMPLE = '"emos=gev(loc=mu, scale=sigma, shape=0.2, censor_below=0)"'
# What a definition may call. Any other name is taken for a family of `Parametric`.
_CONSTRUCTORS: dict[str, Callable[..., Forecast]] = {
    "ensemble": Ensemble,
    "quantiles": Quantiles,
    "probabilities": Probabilities,
    "mixture": Mixture,
    "parametric": Parametric,
}


def words_in(definition: str) -> list[str]:
    """All that might name a variable in a forecast's definition."""
    if "(" not in definition:
        return [definition]
    nodes = list(ast.walk(_tree(definition)))
    called = {node.func for node in nodes if isinstance(node, ast.Call)}
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in called]
    return names + [str(node.value) for node in nodes if isinstance(node, ast.Constant)]


def forecast_from(
    definition: str,
    dataset: xr.Dataset,
    for_ensembles: dict[str, str],
    rename: Callable[[str], str] = str,
) -> Any:
    """A variable's name, or a call such as ``gev(loc=mu, scale=sigma, shape=0.2)``.

    `rename` gives the name that a word of it has in `dataset`.
    """
    if "(" not in definition or find_name(rename(definition), dataset.variables) is not None:
        return rename(definition)

    def value(node: ast.expr) -> Any:
        if isinstance(node, ast.Name):
            return rename(node.id)
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return rename(node.value)
        if isinstance(node, ast.List | ast.Tuple):
            return [value(item) for item in node.elts]
        if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
            return ast.literal_eval(node)
        name, arguments = node.func.id, [value(argument) for argument in node.args]
        options = {str(keyword.arg): value(keyword.value) for keyword in node.keywords}
        if name.casefold() == "smooth" and arguments:
            members = dataset[require_name(arguments[0], dataset.data_vars, "variable")]
            return smooth(members, *arguments[1:], **options)
        if name.casefold() in _CONSTRUCTORS:
            options = (for_ensembles if name.casefold() == "ensemble" else {}) | options
            return _CONSTRUCTORS[name.casefold()](*arguments, **options)
        return Parametric(name, *arguments, **options)

    try:
        return value(_tree(definition))
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise _unreadable(definition) from error


def _tree(definition: str) -> ast.expr:
    try:
        return ast.parse(definition, mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise _unreadable(definition) from error


def _unreadable(definition: str) -> InputError:
    return InputError(
        f"Cannot read the forecast '{definition}': write it like {_EXAMPLE}, "
        "with quotes round any value that has units."
    )
