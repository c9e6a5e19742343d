"""Random programs give the answers of formed matrices.

A program builds a weight, rearranges and scales it a few times, uses it, and does so
inside a few calls, loops and branches.
"""

import functools
import math
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from shifting import compare, normal

# More find more: JFDDFD_PROGRAMS=1000 pytest tests/directions/test_low_rank_programs.py
# Use JAX 0.12 for that. On a CPU, 0.10's own convolution is wrong for some negative paddings, as in seed 9.
PROGRAMS = int(os.environ.get("JFDDFD_PROGRAMS", "8"))
# Branches part here. Some programs are 0 but for rounding.
EDGE = 0.1


def pick(rng, options):
    return options[rng.integers(len(options))]


def reshape(rng, w):
    lengths, rest = [], w.size
    while rest > 1 and len(lengths) < 3:
        lengths.append(pick(rng, [length for length in range(1, rest + 1) if rest % length == 0]))
        rest //= lengths[-1]
    return w.reshape(*lengths, rest)


def thin(rng, w):
    """An array that differs from sample to sample, and is constant along some of the weight's axes."""
    return jnp.tanh(w[tuple(pick(rng, [slice(1), slice(1), slice(None)]) for _ in w.shape)])


def line(rng, w, axis):
    return jnp.moveaxis(w, axis, -1)[tuple(int(rng.integers(each)) for each in np.delete(w.shape, axis))]


def adapted(rng, params):
    """A weight, as an adapter might make it of a frozen one."""
    w, a, b, scale = (params[name] for name in "wabs")
    frozen = normal(rng, *w.shape)
    forms = [
        lambda: w,
        lambda: frozen + w,
        lambda: frozen + a @ b / 2,
        lambda: rng.integers(-9, 9, w.shape, np.int8) * scale / 9,
        lambda: (frozen + jnp.einsum("...r,r,rj->...j", a, scale[:1].repeat(len(b)), normal(rng, *b.shape))) * scale,
        lambda: frozen * scale - a @ b + w,
    ]
    return pick(rng, forms)()


def rearrange(rng, w):
    axis = int(rng.integers(w.ndim))
    length = w.shape[axis]
    start, size = int(rng.integers(length)), int(rng.integers(1, length + 1))
    indices = rng.integers(-1, length + 1, size=pick(rng, [(3,), (2, 2)]))
    along = rng.integers(length, size=[pick(rng, [1, each]) for each in w.shape])
    views = [
        lambda: w.transpose(rng.permutation(w.ndim)),
        lambda: reshape(rng, w),
        lambda: lax.collapse(w, axis, min(axis + 2, w.ndim)),
        lambda: jnp.flip(w, axis),
        lambda: lax.slice_in_dim(w, start, None, pick(rng, [1, 2]), axis),
        lambda: lax.dynamic_slice_in_dim(w, jnp.asarray(start), size, axis),
        lambda: jnp.take(w, indices, axis, mode=pick(rng, ["clip", "fill"]), fill_value=0.5),
        lambda: jnp.take_along_axis(w, along, axis),
        lambda: pick(rng, jnp.array_split(w, min(2, length), axis)),
        lambda: pick(rng, jnp.unstack(w[None], axis=axis + 1)),
        lambda: jnp.concatenate([w, pick(rng, [jnp.flip(w), normal(rng, *w.shape), w])], axis),
        lambda: jnp.stack([w, -w], axis),
        lambda: jnp.broadcast_to(w, (2, *w.shape)),
        lambda: w * normal(rng, *(pick(rng, [1, 1, each]) for each in w.shape)) / 2,
        lambda: w * thin(rng, w),
        lambda: w / (2 + thin(rng, w) ** 2),
        lambda: w + thin(rng, w) * thin(rng, w),
        lambda: normal(rng, *w.shape) - w,
        lambda: w + normal(rng, *w.shape) * thin(rng, w),
        lambda: w + w * thin(rng, w),
        lambda: w / jnp.sqrt(1 + jnp.sum(w**2, axis, keepdims=True)),
        lambda: w - w.mean(axis, keepdims=True),
        lambda: w.sum(axis),
        lambda: jnp.einsum(w, range(w.ndim), line(rng, w, axis), [axis], range(w.ndim)),
        lambda: jnp.tensordot(w, normal(rng, length, 3 * length), (axis, 0)) / length,
        lambda: w.astype(jnp.float32).copy(),
        lambda: jnp.sin(w),
    ]
    return pick(rng, views)()


def contract(rng, w):
    """A product in which each axis of the weight is free, contracted or a batch axis."""
    roles, order = rng.integers(3, size=w.ndim), rng.permutation(w.ndim).tolist()
    shared = [axis for axis in order if roles[axis]]
    x = normal(rng, *(w.shape[axis] for axis in shared), 2)
    of_w = [[axis for axis in sorted(shared) if roles[axis] == role] for role in (1, 2)]
    pairs = [(axes, [shared.index(axis) for axis in axes]) for axes in of_w]
    if rng.integers(2):
        return lax.dot_general(w, x, pairs)
    return lax.dot_general(x, w, [pair[::-1] for pair in pairs])


def contract_joined(rng, w):
    return contract(rng, jnp.concatenate([w, jnp.flip(w), 2 * w], int(rng.integers(w.ndim))) if w.ndim else w)


def convolve(rng, w):
    if not 3 <= w.ndim <= 4:
        return contract(rng, w)
    of_x, of_w, of_result = (tuple(rng.permutation(w.ndim).tolist()) for _ in range(3))
    if rng.integers(4):
        of_w = pick(rng, [tuple(range(w.ndim)), (w.ndim - 1, w.ndim - 2, *range(w.ndim - 2))])
    outputs, inputs, *taps = (w.shape[axis] for axis in of_w)
    groups = math.gcd(outputs, pick(rng, [1, 2, 3]))
    x = normal(rng, 2, inputs * groups, *(2 * each + 2 for each in taps)).transpose(np.argsort(of_x))
    strides, of_input, of_kernel = rng.integers(1, 3, size=(3, len(taps))).tolist()
    padding = rng.integers(-1, 3, size=(len(taps), 2)).tolist()
    numbers = lax.ConvDimensionNumbers(of_x, of_w, of_result)
    return lax.conv_general_dilated(x, w, strides, padding, of_input, of_kernel, numbers, groups)


def program(seed, depth, w):
    """A number that depends on every entry of what the program computes."""
    rng = np.random.default_rng(seed)
    for _ in range(rng.integers(4)):
        w = rearrange(rng, w) if 0 < w.ndim < 5 else w
    if depth == 0 or w.ndim == 0:
        result = pick(rng, [contract, contract_joined, convolve, convolve, lambda _, w: jnp.sum(w**2) / w.size])(rng, w)
        return jnp.sum(result * normal(rng, *result.shape)) / math.sqrt(result.size)
    inner, other = (functools.partial(program, each, depth - 1) for each in rng.integers(2**31, size=2))
    custom = jax.custom_jvp(inner)
    custom.defjvp(lambda primals, tangents: jax.jvp(inner, primals, tangents))

    def repeated(times):
        return lax.while_loop(lambda c: c[0] < times, lambda c: (c[0] + 1, c[1] / 2 + inner(w)), (0, 0.0))[1]

    nestings = [
        lambda: jax.jit(inner)(w) + other(w),
        lambda: jax.checkpoint(inner)(w),
        lambda: custom(w),
        lambda: jax.vmap(inner, int(rng.integers(w.ndim)))(w).mean(),
        lambda: lax.scan(lambda c, layer: (c / 2 + inner(layer), None), 0.0, w, reverse=bool(rng.integers(2)))[0],
        lambda: lax.scan(lambda c, _: (c + 1, c * inner(w)), 1.0, length=2)[1].sum(),
        lambda: lax.while_loop(lambda c: c[0] < 1 + (other(w) > EDGE), lambda c: (c[0] + 1, c[1] + inner(w)), (0, 0.0))[
            1
        ],
        lambda: lax.cond(inner(w) > EDGE, inner, other, w),
        lambda: jax.vmap(repeated)(jnp.array([1, 2])).mean(),
        lambda: jax.vmap(lambda sign: lax.cond(sign > 0, inner, other, w))(jnp.array([1, -1])).mean(),
        lambda: jax.vmap(lambda index: inner(w[index]))(jnp.array([0, -1])).mean(),
        lambda: lax.fori_loop(0, 2, lambda _, c: (c[0] + inner(c[1]), c[1] / 2), (0.0, w))[0],
    ]
    return pick(rng, nestings)()


@pytest.mark.parametrize("seed", range(PROGRAMS))
@pytest.mark.slow
def test_a_random_program(seed):
    rng = np.random.default_rng(seed)
    shape = [pick(rng, [1, 2, 3, 4, 6, 6]) for _ in range(rng.integers(2, 5))]
    programs = [functools.partial(program, each, depth) for depth, each in enumerate(rng.integers(2**31, size=3))]
    inner = pick(rng, [1, 2])
    shapes = {"w": shape, "a": (*shape[:-1], inner), "b": (inner, shape[-1]), "s": shape[-1:]}

    def fun(params):
        return [each(adapted(np.random.default_rng([seed, index]), params)) for index, each in enumerate(programs)]

    compare(fun, {name: normal(rng, *each) for name, each in shapes.items()}, rank=1 + seed % 2, seed=seed)
