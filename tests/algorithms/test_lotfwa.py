"""LoTFWA's rules, followed by hand through ask and tell."""

import numpy as np
import pytest

import evojax_suite as ejs

OPTIMIZER = ejs.algorithms.LoTFWA(fireworks=2, sparks=10)
SPACE = ejs.Space.around(np.array([1.0, -2.0], np.float32))


def told(state, centre, sparks, guide):
    return OPTIMIZER.tell(state, np.hstack([centre, np.broadcast_to(sparks, 10), guide]))


@pytest.mark.independent("lotfwa")
def test_guiding_spark_follows_the_line_from_the_worst_fifth_to_the_best():
    state = OPTIMIZER.init(0, SPACE, 1_000)
    x = np.asarray(OPTIMIZER.ask(state)[0].x)
    batch, _ = OPTIMIZER.ask(told(state, 5, np.arange(10), 0))
    assert batch.live[-1]
    np.testing.assert_allclose(batch.x[-1], x[0] + x[1:3].mean(0) - x[9:11].mean(0), atol=1e-5)


@pytest.mark.parametrize(
    ("best_spark", "amplitude", "restarts"),
    [(101, 0.9, False), (90, 1.2, False), (99, 1.0, True)],
    ids=["no gain", "will catch up", "too slow"],
)
def test_amplitude_and_loser_out(best_spark, amplitude, restarts):
    """The leader is at 0, and 44 generations remain for a firework at 100."""
    state = told(OPTIMIZER.init(0, SPACE, 1_000), 100, best_spark, 500)
    state = told(state, 0, 500, 500)
    assert OPTIMIZER.traces(state.search, state.run)["amplitude"][0] == pytest.approx(amplitude)
    assert OPTIMIZER.ask(state)[0].live[0] == restarts
