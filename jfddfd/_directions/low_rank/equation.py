"""What the rules read of an equation."""

from typing import Any

from jax.extend.core import JaxprEqn


def bind(eqn: JaxprEqn, *operands: Any, **changes: Any) -> Any:
    """The equation's operation on other operands."""
    with eqn.ctx.manager:
        return eqn.primitive.bind(*operands, **eqn.primitive.get_bind_params({**eqn.params, **changes}))


def operand_types(eqn: JaxprEqn) -> list[Any]:
    return [var.aval for var in eqn.invars]


def result_type(eqn: JaxprEqn, index: int = 0) -> Any:
    return eqn.outvars[index].aval


def precision(eqn: JaxprEqn) -> Any:
    """That of the model's product, unless it names an algorithm for the model's own dtypes."""
    return eqn.params["precision"] if isinstance(eqn.params["precision"], tuple) else None


def wide_product(eqn: JaxprEqn, operands: Any, dtype: Any) -> Any:
    """The product before it is rounded to half precision, after which a sample's shift could vanish."""
    can_widen = precision(eqn) == eqn.params["precision"]
    return bind(eqn, *operands, **({"preferred_element_type": dtype} if can_widen else {})).astype(dtype)


def product_labels(eqn: JaxprEqn) -> tuple[list[int], list[int], list[int]]:
    """Those of the two operands and the result of a `dot_general`, as in `einsum`. None is negative."""
    types = operand_types(eqn)
    contracted, batch = eqn.params["dimension_numbers"]
    paired = dict(zip((*contracted[1], *batch[1]), (*contracted[0], *batch[0]), strict=True))
    first = list(range(types[0].ndim))
    second = [paired.get(axis, len(first) + axis) for axis in range(types[1].ndim)]
    return first, second, [*batch[0], *(label for label in first + second if label not in paired.values())]
