"""Any forecast, as a forecast of a reading that has a normal error."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.special

from xtailcal._errors import InputError, option
from xtailcal._flags import ForecastKind
from xtailcal._random import member_uniforms
from xtailcal._types import Array
from xtailcal.cf.roles import require_all_members
from xtailcal.forecasts._base import CASE_NUMBERS, BoundForecast, Distribution
from xtailcal.forecasts._source import Field

_ERROR = "observation error"
# The trapezoidal rule over the error, in standard deviations. Its own error is negligible for a
# forecast whose spread is at least the distance between two nodes.
_NODES = np.linspace(-6, 6, 49)
_LOG_WEIGHTS = scipy.special.log_softmax(-(_NODES**2) / 2)


def with_noise(model: BoundForecast, error: Field, seed: int) -> BoundForecast:
    """`model` as a forecast of the true value plus noise of the standard deviation `error`."""
    fields = model.fields | {_ERROR: error}
    if model.kind.is_ensemble:
        for field in model.fields.values():
            require_all_members(field.array, "an observation error")
        build = functools.partial(_noisy_members, build=model.build, seed=seed)
        return replace(model, fields=fields, build=build, is_random=True)
    if not model.complete:
        raise InputError(
            "Quantiles and probabilities say nothing of the values beyond their points, which "
            + option("observation_error")
            + ' needs: give them extrapolate="exponential".'
        )
    convolved = functools.partial(_Noisy, build=model.build)
    return replace(model, fields=fields, build=convolved, kind=ForecastKind.DISTRIBUTION)


def _noisy_members(
    arrays: dict[str, Array], sign: int, build: Callable[..., Distribution], seed: int
) -> Distribution:
    """Each member gets an error of its own, so that members and reading are again drawn alike."""
    members = arrays["members"]
    before, n_members, after = members.shape
    draws = scipy.special.ndtri(member_uniforms(seed, arrays[CASE_NUMBERS], n_members))
    noise = (draws * arrays[_ERROR][:, None]).reshape(before, after, n_members).swapaxes(1, 2)
    noisy = np.ascontiguousarray(members + noise, np.result_type(members, np.float32))
    return build({"members": noisy}, sign)


@dataclass(frozen=True)
class _Noisy(Distribution):
    """The convolution of a distribution with the normal error."""

    build: Callable[..., Distribution]

    @functools.cached_property
    def exact(self) -> Distribution:
        """The forecast of the true value."""
        return self.build({name: x for name, x in self.arrays.items() if name != _ERROR}, self.sign)

    def missing(self) -> Array:
        return self.exact.missing()

    def log_tail(self, x: Array) -> Array:
        return self._convolved(self.exact.log_tail, x)

    def log_jump(self, y: Array) -> tuple[Array, Array]:
        beyond = self.log_tail(y)
        is_exact = self.arrays[_ERROR] == 0
        if not is_exact.any():
            return beyond, beyond
        return beyond, np.where(is_exact, self.exact.log_jump(y)[1], beyond)

    def _convolved(self, log_tail: Callable[[Array], Array], x: Array) -> Array:
        terms = (
            log_weight + log_tail(x + node * self.arrays[_ERROR])
            for node, log_weight in zip(_NODES, _LOG_WEIGHTS, strict=True)
        )
        return np.minimum(functools.reduce(np.logaddexp, terms), 0)
