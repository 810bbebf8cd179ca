"""Single steps of the algorithms, worked out in NumPy from the papers' rules and the rows that were asked."""

import numpy as np
import optax
import pytest
from scipy import stats

import evojax_suite as ejs

independent = pytest.mark.independent
pytestmark = pytest.mark.usefixtures("usual_promotion", "x64")


def begin(name, dim=4, objectives=1, space=None, budget=10**6, **options):
    optimizer = ejs.algorithms.make(name, **options)
    space = space or ejs.Space.around(np.zeros(dim), scale=0.3)  # a range of 1, and no repairs
    return optimizer, optimizer.init(0, space, budget, objectives)


def rows(state):
    return np.asarray(state.x)


def sphere(x):
    return ((x - 0.1) ** 2).sum(-1)


def two_spheres(x):
    return np.stack([sphere(x), sphere(x - 0.2)], -1)


def is_uniform(sample, high):
    return stats.kstest(np.ravel(sample), stats.uniform(0, high).cdf).pvalue > 0.001


def lehmer(values, weights):
    return weights @ values**2 / (weights @ values)


@independent("random-search")
def test_the_best_of_n_uniform_points_has_the_distribution_of_a_minimum():
    result = ejs.minimize(
        lambda x: x[0], ejs.Space.box(0.0, 1.0, dim=1), "random-search", budget=130, runs=500
    )
    assert stats.kstest(result.fun, stats.beta(1, 130).cdf).pvalue > 0.001


@independent("jade", "shade", "lshade", "jso", "imode")
@pytest.mark.parametrize("name", ["jade", "shade", "lshade", "jso", "imode"])
def test_an_adaptive_de_selects_archives_and_learns_by_its_papers_rule(name):
    fixed_size = {} if name in ("jade", "shade") else {"final_population": 30}
    optimizer, state = begin(name, population=30, **fixed_size)
    parents = rows(state)[np.argsort(sphere(rows(state)))]
    state = optimizer.tell(state, sphere(rows(state)))
    trials, f, cr = rows(state), np.ravel(state.search.f), np.ravel(state.search.cr)
    after = optimizer.tell(state, sphere(trials)).search

    gain = np.maximum(sphere(parents) - sphere(trials), 0)
    won = gain > 0
    members = np.where(won[:, None], trials, parents)
    np.testing.assert_array_equal(after.members.x, members[np.argsort(sphere(members))])
    np.testing.assert_array_equal(after.archive.x[: after.archive.count], parents[won])
    centres = {
        "jade": (0.45 + 0.1 * lehmer(f, won), 0.45 + 0.1 * cr[won].mean()),
        "shade": (lehmer(f, gain), gain @ cr / gain.sum()),
        "jso": ((0.3 + lehmer(f, gain)) / 2, (0.8 + lehmer(cr, gain)) / 2),
    }.get(name, (lehmer(f, gain), lehmer(cr, gain)))
    memory = after.memory.history if name == "imode" else after.memory
    np.testing.assert_allclose([memory.f[0], memory.cr[0]], centres)


@independent("pso", "ipso")
@pytest.mark.parametrize(
    ("name", "options", "pull"),
    [("pso", {"start_at_rest": True}, 2.0), ("ipso", {"max_population": 200}, 0.729 * 2.05)],
)
def test_a_particle_at_rest_moves_a_uniform_share_of_the_way_to_the_best(name, options, pull):
    optimizer, state = begin(name, population=200, max_speed=9.0, **options)
    first = []
    while state.run.evaluations < 200:
        first.append(rows(state))
        state = optimizer.tell(state, sphere(rows(state)))
    everyone, x = np.concatenate(first), first[0]
    way = everyone[sphere(everyone).argmin()] - x
    assert is_uniform((rows(state) - x)[way != 0] / way[way != 0], pull)


def test_a_particle_without_pulls_keeps_the_inertias_share_of_its_speed():
    optimizer, state = begin("pso", c1=0.0, c2=0.0, inertia=0.7, final_inertia=None)
    x = []
    for _ in range(3):
        x.append(rows(state))
        state = optimizer.tell(state, sphere(x[-1]))
    np.testing.assert_allclose(x[2] - x[1], 0.7 * (x[1] - x[0]))


@independent("sbx-prime")
def test_sbx_prime_of_equal_parents_is_a_tenth_of_them():
    parents = np.tile(np.arange(6.0).reshape(2, 3), (2, 1, 1))
    optimizer, state = begin("sbx-prime", dim=3)
    np.testing.assert_allclose(optimizer.vary(state.key, parents, state.run.space), parents[0] / 10)


def log_weights(population):
    raw = np.log((population + 1) / 2 / np.arange(1, population // 2 + 1))
    return raw / raw.sum()


@independent("snes")
def test_snes_follows_the_natural_gradient():
    optimizer, state = begin("snes", population=8)
    z = rows(state)[np.argsort(sphere(rows(state)))] / 0.3
    raw = np.maximum(0, np.log(5) - np.log(np.arange(1, 9)))
    u, after = raw / raw.sum() - 1 / 8, optimizer.tell(state, sphere(rows(state))).search
    rate = (3 + np.log(4)) / (5 * np.sqrt(4))
    np.testing.assert_allclose(
        [after.mean, after.deviation], [0.3 * u @ z, 0.3 * np.exp(rate / 2 * u @ (z**2 - 1))]
    )


@independent("pgpe")
def test_pgpe_moves_by_clip_up_and_adapts_by_the_pairs_sums():
    optimizer, state = begin("pgpe", population=8)
    mean, sigma, velocity = np.zeros(4), np.full(4, 0.3), 0
    for _ in range(4):
        x = rows(state)
        plus, minus = ((stats.rankdata(sphere(x)) - 1) / 7 - 0.5).reshape(2, 4)
        gradient, limit = (plus - minus) @ (x[:4] - mean), np.linalg.norm(sigma) / 15
        velocity = 0.9 * velocity - limit / 2 * gradient / np.linalg.norm(gradient)
        velocity *= min(1, limit / np.linalg.norm(velocity))
        mean, sigma = (
            mean + velocity,
            sigma - 0.1 * (plus + minus) @ (((x[:4] - mean) ** 2 - sigma**2) / sigma) / 8,
        )
        state = optimizer.tell(state, sphere(x))
    np.testing.assert_allclose([state.search.mean, state.search.deviation], [mean, sigma])


@independent("ars")
@pytest.mark.parametrize("options", [{"learning_rate": 0.02}, {"optimizer": optax.sgd(0.02)}])
def test_ars_steps_along_the_best_directions_over_their_spread(options):
    optimizer, state = begin("ars", population=12, decay=1.0, **options)
    values, z = sphere(rows(state)).reshape(2, 6), rows(state)[:6] / 0.3
    best = np.argsort(values.min(0))[:3]
    step = 0.02 / (3 * values[:, best].std()) * (values[1] - values[0])[best] @ z[best]
    np.testing.assert_allclose(optimizer.tell(state, values.ravel()).search.mean, step)


@independent("fcmaes")
def test_fcmaes_follows_lines_36_to_43():
    optimizer, state = begin("fcmaes", population=8)
    weights, mean, path, values = log_weights(8), np.zeros(4), np.zeros(4), []
    for _ in range(2):
        x = rows(state)
        best = x[np.argsort(sphere(x))[:4]]
        rate = 2 / (4 + 5)
        path = (1 - rate) * path + np.sqrt(rate * (2 - rate) / (weights @ weights)) * (
            weights @ best - mean
        ) / 0.3
        mean, values = weights @ best, [*values, *sphere(best)]
        state = optimizer.tell(state, sphere(x))
    ranks = stats.rankdata(values)
    success = 0.3 * (weights @ (ranks[:4] - ranks[4:]) / 4 - 0.27)
    np.testing.assert_allclose([state.search.mean, state.search.path], [mean, path])
    np.testing.assert_allclose(state.search.sigma, 0.3 * np.exp(success))


@independent("tfwa")
def test_a_firework_moves_and_reshapes_by_the_weights_of_its_t_density():
    optimizer, state = begin("tfwa", fireworks=1, sparks=20, freedom=5.0)
    x, dim = rows(state), 4
    after = optimizer.tell(state, sphere(x)).search

    y = (x[1:] - x[0])[np.argsort(sphere(x[1:]))[:10]]  # sigma, the range and C all start at 1
    mu_eff = 1 / np.sum(log_weights(20) ** 2)
    weights = log_weights(20) * (5 + dim) / (5 + (y**2).sum(1))
    weights /= weights.sum()
    c_c, c_1 = (4 + mu_eff / dim) / (dim + 4 + 2 * mu_eff / dim), 2 / ((dim + 1.3) ** 2 + mu_eff)
    c_mu, c_sigma = (
        2 * (mu_eff - 2 + 1 / mu_eff) / ((dim + 2) ** 2 + mu_eff),
        (mu_eff + 2) / (dim + mu_eff + 5),
    )
    path_c, path_sigma = (np.sqrt(c * (2 - c) * mu_eff) * weights @ y for c in (c_c, c_sigma))
    covariance = (1 - c_1 - c_mu) * np.eye(dim) + c_1 * np.outer(path_c, path_c) + c_mu * (weights * y.T) @ y
    sigma = np.exp(c_sigma / (2 * mu_eff / 20 + 0.3 + c_sigma) * (path_sigma @ path_sigma / dim - 1) / 2)

    np.testing.assert_allclose(after.mean[0], x[0] + weights @ y)
    scaled = after.sigma[0] * after.factor[0]
    np.testing.assert_allclose(scaled @ scaled.T, sigma**2 * covariance)
    assert after.freedom[0] == 6


@independent("mofa-tem", "mofa-tem-safe")
@pytest.mark.parametrize(("name", "w", "unit"), [("mofa-tem", 0.5, 1), ("mofa-tem-safe", 1, 2)])
def test_a_firefly_at_its_own_best_follows_eq_3_towards_the_leader(name, w, unit):
    """`unit` is √D for a distance that is a root mean square."""
    optimizer, state = begin(name, objectives=2, population=5, alpha=0.0)
    x = rows(state)[:5]
    state = optimizer.tell(state, two_spheres(rows(state)))
    way = np.asarray(state.search.leader.x) - x
    beta = np.exp(-np.linalg.norm(way, axis=1, keepdims=True) / unit)
    np.testing.assert_allclose(rows(state)[:5], w * x + 0.5 * beta * way, atol=1e-12)


@independent("cfmofa")
def test_a_dominated_firefly_overshoots_by_the_compensation_factor():
    optimizer, state = begin("cfmofa", objectives=2, population=2, alpha=0.0)
    bright, dim = rows(state)
    moved = rows(optimizer.tell(state, [[0.0, 0.0], [1.0, 1.0]]))
    beta = 2 * np.exp(-np.mean((bright - dim) ** 2))
    np.testing.assert_allclose(moved, [bright, dim + beta * (bright - dim)], atol=1e-12)


@independent("mopso")
def test_mopso_leaders_come_from_cells_in_inverse_proportion_to_their_counts():
    """One member has a cell to itself and three share another, so it leads three particles in four."""
    optimizer, state = begin("mopso", dim=12, objectives=2, population=2_000, divisions=2, mutation=0.0)
    x, values = rows(state), np.full((2_000, 2), 9.0)
    values[:4] = [[0, 1], [0.8, 0.2], [0.9, 0.1], [1, 0]]
    shares = (rows(optimizer.tell(state, values)) - x)[4:, None] / (x[:4] - x[4:, None])
    follows = np.all((shares > 0) & (shares < 1), 2)
    assert follows.any(1).all()
    alone = follows.sum(1) == 1
    assert follows[alone, 0].mean() == pytest.approx(0.75, abs=0.04)
    assert is_uniform(shares[alone][follows[alone]], 1)


@independent("pesa2")
def test_pesa2_holds_its_tournaments_between_cells():
    """The emptier of two cells loses only if both draws fall on the fuller one."""
    sharp = {"crossover_eta": 1e9, "mutation_eta": 1e9}
    optimizer, state = begin("pesa2", objectives=2, population=2_000, divisions=2, **sharp)
    x, values = rows(state), np.full((2_000, 2), 9.0)
    values[:4] = [[0, 1], [0.8, 0.2], [0.9, 0.1], [1, 0]]
    inherited = abs(rows(optimizer.tell(state, values))[:, None] - x[:4]) < 1e-6
    np.testing.assert_allclose(inherited.mean((0, 2)), [3 / 4, 1 / 12, 1 / 12, 1 / 12], atol=0.03)


@independent("top")
def test_top_keeps_the_less_violating_and_then_the_lower_mean_until_a_third_is_feasible():
    optimizer, state = begin("top", objectives=2, population=30)
    told = []
    for violation in (np.arange(30) // 5, np.arange(30) // 3 * (np.arange(30) % 2 + 1)):
        told.append((rows(state), two_spheres(rows(state)).mean(1), violation))
        state = optimizer.tell(state, two_spheres(rows(state)), violation)
    (parents, *old), (children, *new) = told
    wins = (new[1] < old[1]) | ((new[1] == old[1]) & (new[0] < old[0]))
    assert 0 < wins.sum() < 30
    np.testing.assert_array_equal(optimizer.front(state.search).x, np.where(wins[:, None], children, parents))
