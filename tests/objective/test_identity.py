"""A remembered lowering gives the digest that a new one would."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import mlir

from jfddfd._objective import identity
from jfddfd._objective.tracing import trace

X = np.ones((3, 3), np.float32)


def digest_of(fun, x=X):
    found = trace(lambda _, x: fun(x), [x]).code.identity.digest
    assert found is not None
    return found


def in_a_loop(step, length=2):
    return lambda x: jax.lax.scan(lambda x, _: (step(x), None), x, length=length)[0]


def near_misses():
    """Neighbours differ in one part: an operation, its setting, the order of its operands, a number or the results."""
    return [
        lambda x: jnp.sin(x),
        lambda x: jnp.cos(x),
        lambda x: x.sum(0),
        lambda x: x.sum(1),
        lambda x: x - x.T,
        lambda x: x.T - x,
        lambda x: (x.T, x),
        lambda x: (x, x.T),
        lambda x: x**2,
        lambda x: x**3,
        in_a_loop(lambda x: x * 0.0),
        in_a_loop(lambda x: x * -0.0),
        in_a_loop(lambda x: x * 2.0),
        in_a_loop(lambda x: x * 2.0, length=3),
    ]


def test_programs_that_differ_in_one_part_keep_their_own_digests():
    def afresh(fun):
        identity._shared.cache_clear()
        return digest_of(fun)

    expected = list(map(afresh, near_misses()))
    assert len(set(expected)) == len(expected)
    for _ in range(2):
        assert list(map(digest_of, near_misses())) == expected
    assert digest_of(jnp.sin, X[0]) != digest_of(jnp.sin, X) != digest_of(jnp.sin, X.astype(np.float16))


def test_an_equal_program_is_not_lowered_again():
    events = []

    def listen(event, seconds, **details):
        events.append(event.rpartition("/")[2])

    identity._shared.cache_clear()
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        for _ in range(3):
            digest_of(lambda x: jnp.tanh(x).sum())
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert events.count("jaxpr_to_mlir_module_duration") == 1


def test_a_setting_of_jax_that_only_the_lowering_reads_is_seen():
    def draw(key):
        return jax.random.bits(jax.random.wrap_key_data(key), (3,))

    def digest_with(partitionable):
        with jax.threefry_partitionable(partitionable):
            return digest_of(draw, np.zeros(2, np.uint32))

    assert digest_with(True) != digest_with(False)


def test_a_primitive_of_the_user_is_lowered_every_time():
    factors = [1.0]
    scale = core.Primitive("scale")
    scale.def_abstract_eval(lambda x: x)
    mlir.register_lowering(
        scale, lambda context, x: mlir.lower_fun(lambda x: factors[-1] * x, multiple_results=False)(context, x)
    )
    before = digest_of(scale.bind)
    factors.append(2.0)
    assert digest_of(scale.bind) != before
