"""Running any JAX function on `Factored` weights, by going through its traced operations.

An operation with a rule below takes them as they are. For any other they are written out first, so the result
is always right.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from evojax_suite import jax_private
from evojax_suite.core.guest import standard_promotion
from evojax_suite.kernels import factored
from evojax_suite.kernels.factored import Factored

_NO_CHANGE = ("copy", "name", "sharding_constraint", "stop_gradient")


def rewritten(function: Callable[[list[Any]], Any], leaves: list[Any]) -> tuple[Any, dict[str, str]]:
    """`function(leaves)`; and by name, the first operation for which each weight had to be written out."""
    # The lambda is new, so JAX has no earlier trace of it.
    closed, returned = jax.make_jaxpr(lambda leaves: function(leaves), return_shape=True)(
        [*map(_base, leaves)]
    )
    reader = _Reader()
    with standard_promotion():
        outputs = reader.plain(closed, leaves, "returning it")
    return jax.tree.unflatten(jax.tree.structure(returned), outputs), reader.causes


@dataclasses.dataclass
class _Reader:
    causes: dict[str, str] = dataclasses.field(default_factory=dict)

    def run(self, program: Any, args: list[Any]) -> list[Any]:
        return jax_private.interpreted(program, args, self._apply)

    def plain(self, program: Any, args: list[Any], cause: str) -> list[Any]:
        return self._written(self.run(program, args), cause)

    def _written(self, values: list[Any], cause: str) -> list[Any]:
        for value in filter(_is_factored, values):
            if len(factored.long_axes(value.base.shape)) > 1:  # and not a row that was looked up
                self.causes = dict.fromkeys(value.names, cause) | self.causes
        return [value.written() if _is_factored(value) else value for value in values]

    def _apply(self, equation: Any, args: list[Any]) -> list[Any]:
        name, outputs = equation.primitive.name, None
        if name == "dot_general" and all(map(_is_factored, args)):
            smaller = int(args[1].base.size < args[0].base.size)
            (args[smaller],) = self._written([args[smaller]], name)
        if any(map(_is_factored, args)):
            if name in jax_private.CALLS:
                return self.run(jax_private.called(equation), args)
            control = {"scan": self._scan, "while": self._while, "cond": self._cond}.get(name)
            outputs = control(equation, args) if control else _by_rule(equation, args)
        return jax_private.applied(equation, self._written(args, name)) if outputs is None else outputs

    def _scan(self, equation: Any, args: list[Any]) -> list[Any] | None:
        params, groups = equation.params, jax_private.scan_operands(equation, args)
        if groups is None:
            return None
        (consts, carry, xs), length = groups, params["length"]
        fixed = _unchanged(params["jaxpr"], len(consts), carry)

        def turn(moving: list[Any], x: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = self.run(params["jaxpr"], [*consts, *_filled(moving, fixed), *x])
            ys = self._written(outputs[len(carry) :], "scan")
            return self._moving(outputs[: len(carry)], fixed, "scan"), ys

        xs = [_stacked(x) if _is_factored(x) else x for x in xs]
        first = self._moving(carry, fixed, "scan")
        last, ys = lax.scan(turn, first, xs, length, params["reverse"], params["unroll"])
        return [*_filled(last, fixed), *ys]

    def _while(self, equation: Any, args: list[Any]) -> list[Any]:
        params = equation.params
        tested, read = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        fixed = _unchanged(params["body_jaxpr"], read - tested, args[read:])

        def goes_on(moving: list[Any]) -> Any:
            return self.run(params["cond_jaxpr"], [*args[:tested], *_filled(moving, fixed)])[0]

        def turn(moving: list[Any]) -> list[Any]:
            outputs = self.run(params["body_jaxpr"], [*args[tested:read], *_filled(moving, fixed)])
            return self._moving(outputs, fixed, "while")

        return _filled(lax.while_loop(goes_on, turn, self._moving(args[read:], fixed, "while")), fixed)

    def _moving(self, carry: list[Any], fixed: list[Any], cause: str) -> list[Any]:
        return self._written(
            [new if old is None else None for new, old in zip(carry, fixed, strict=True)], cause
        )

    def _cond(self, equation: Any, args: list[Any]) -> list[Any] | None:
        """Every branch is taken, as under `vmap`, which would also copy the weights for each row."""
        if equation.params.get("branches_platforms"):
            return None
        branches = equation.params["branches"]
        takers = [functools.partial(self.plain, branch, args[1:], "cond") for branch in branches]
        if any(jax_private.may_raise(branch) or jax_private.holds(branch, "while") for branch in branches):
            return lax.switch(args[0], takers)  # the condition may be a guard
        return [lax.select_n(args[0], *cases) for cases in zip(*(take() for take in takers), strict=True)]


def _by_rule(equation: Any, args: list[Any]) -> list[Any] | None:
    """The outputs of an operation that holds no program, or None if its operands must be written out."""
    name, params, weight = equation.primitive.name, equation.params, args[0]

    def applied(*operands: Any) -> Any:
        return jax_private.applied(equation, [*operands])[0]

    def shared() -> Any:
        return applied(*map(_base, args))

    output: Any
    if name == "dot_general":
        side = int(_is_factored(args[1]))
        output = factored.product(args[side], side, args[1 - side], applied, params["dimension_numbers"])
    elif name == "conv_general_dilated" and not _is_factored(args[0]):
        output = factored.convolution(args[0], args[1], shared(), params)
    elif name == "gather":
        output = factored.look_up(weight, args[1], shared(), params)
    elif name == "concatenate":
        output = factored.concatenated(args, params["dimension"])
    elif name == "stack":
        output = factored.concatenated([_expanded(part, params["axis"]) for part in args], params["axis"])
    elif name in ("split", "unstack"):
        return _pieces(weight, params["axis"], jax_private.applied(equation, [weight.base]))
    elif name in ("mul", "div") and jax_private.is_literal(equation, 1):
        output = _scaled(weight, shared(), args[1] if name == "mul" else jnp.reciprocal(args[1]))
    elif name == "pvary":
        output = weight.each(shared(), applied)
    elif name == "neg":
        output = _scaled(weight, shared(), -1)
    elif name == "mul" and jax_private.is_literal(equation, 0):
        output = _scaled(args[1], shared(), args[0])
    else:
        output = _rearranged(name, params, args, shared)
    return None if output is None else [output]


def _rearranged(name: str, params: Any, args: list[Any], shared: Callable[[], Any]) -> Factored | None:
    weight = args[0]
    match name:
        case _ if name in _NO_CHANGE:
            return dataclasses.replace(weight, base=shared())
        case "convert_element_type" if _only_rounds(params["new_dtype"]):
            return weight.each(shared(), lambda factor: factor.astype(params["new_dtype"]))
        case "transpose":
            return weight.each(shared(), lambda factor: factor.transpose(params["permutation"]))
        case "rev":
            return weight.each(shared(), lambda factor: lax.rev(factor, params["dimensions"]))
        case "squeeze":
            return weight.each(shared(), lambda factor: factor.squeeze(params["dimensions"]))
        case "reshape" if params["dimensions"] is None:
            return factored.reshaped(weight, params["new_sizes"])
        case "broadcast_in_dim":
            return weight.each(shared(), functools.partial(_placed, params))
        case "slice":
            steps = params["strides"] or [1] * weight.base.ndim
            cuts = [*zip(params["start_indices"], params["limit_indices"], steps, strict=True)]
            return factored.sliced(weight, shared(), lambda f, axis: lax.slice_in_dim(f, *cuts[axis], axis))
        case "dynamic_slice":
            cuts = [*zip(args[1:], params["slice_sizes"], strict=True)]
            cut: Any = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
            return factored.sliced(weight, shared(), lambda f, axis: cut(f, *cuts[axis], axis))
    return None


def _only_rounds(dtype: Any) -> bool:
    """Whether a cast to it is nearly linear, and no quantising."""
    return jnp.issubdtype(dtype, jnp.floating) and jnp.finfo(dtype).bits >= 16


def _placed(params: Any, factor: Any) -> Any:
    sizes = dict(zip(params["broadcast_dimensions"], factor.shape, strict=True))
    shape = [sizes.get(axis, 1) for axis in range(len(params["shape"]))]
    return lax.broadcast_in_dim(factor, shape, params["broadcast_dimensions"])


def _scaled(weight: Factored, base: Any, number: Any) -> Factored:
    return weight.changed(base, lambda factors: [factors[0] * number, *factors[1:]])


def _expanded(part: Any, axis: int) -> Any:
    expand = functools.partial(jnp.expand_dims, axis=axis)
    return part.each(expand(part.base), expand) if _is_factored(part) else expand(part)


def _pieces(weight: Factored, axis: int, bases: list[Any]) -> list[Any]:
    """One for each of these consecutive pieces of the base, which may have lost the axis."""

    def cut(first: int, size: int, stays: bool, factor: Any) -> Any:
        factor = factor if factor.shape[axis] == 1 else lax.slice_in_dim(factor, first, first + size, 1, axis)
        return factor if stays else factor.squeeze(axis)

    stays = bases[0].ndim == weight.base.ndim
    sizes = [base.shape[axis] if stays else 1 for base in bases]
    return [
        weight.each(base, functools.partial(cut, sum(sizes[:place]), sizes[place], stays))
        for place, base in enumerate(bases)
    ]


def _stacked(weight: Factored) -> Factored:
    """With the scanned axis first in every array, so that a turn gets a `Factored` as usual."""
    terms = jax.tree.map(lambda factor: factor.swapaxes(0, 1), weight.terms)
    length = len(weight.base)
    return dataclasses.replace(
        weight,
        terms=jax.tree.map(lambda factor: jnp.broadcast_to(factor, (length, *factor.shape[1:])), terms),
    )


def _unchanged(body: Any, first: int, carry: list[Any]) -> list[Any]:
    """The weights that a loop only passes on, and None for the rest of its carry."""
    passed = jax_private.passed_on(body, first)
    return [value if _is_factored(value) and passed[place] else None for place, value in enumerate(carry)]


def _filled(moving: list[Any], fixed: list[Any]) -> list[Any]:
    return [new if old is None else old for new, old in zip(moving, fixed, strict=True)]


def _is_factored(value: Any) -> bool:
    return isinstance(value, Factored)


def _base(value: Any) -> Any:
    return value.base if _is_factored(value) else value
