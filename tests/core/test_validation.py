"""A new algorithm's mistakes are refused in words that name the method."""

import jax.numpy as jnp
import pytest

import evojax_suite as ejs


def written(**methods):
    sound = {
        "start": lambda self, key, run: ({"step": jnp.float32(1)}, run.space.sample(key, 4)),
        "propose": lambda self, key, state, run: (state, run.space.sample(key, 4)),
        "update": lambda self, key, state, told, run: state,
    }
    return type("Mine", (ejs.Optimizer,), sound | methods)()


@pytest.mark.parametrize(
    ("method", "body", "message"),
    [
        ("start", lambda *_: ((), jnp.zeros(3)), r"Mine.start must return rows of 3 numbers, got \(3,\)"),
        ("propose", lambda *_: jnp.zeros((4, 3)), "Mine.propose must return a pair"),
        ("propose", lambda _, key, state, run: (state, jnp.zeros((5, 3))), r"rows went from .*4, 3.*5, 3"),
        (
            "update",
            lambda *_: {"step": jnp.zeros(4)},
            r"Mine.update .* state\['step'\] went from float32\[\]",
        ),
        ("update", lambda *_: None, "Mine.update must return state like start's"),
    ],
)
def test_the_method_is_named(method, body, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ejs.minimize(jnp.sum, ejs.Space.box(0.0, 1.0, dim=3), written(**{method: body}), budget=20)
