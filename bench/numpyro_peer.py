"""Plain NumPyro: a forward filter over distinct histories, and its NUTS as it comes, with a thread per chain."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from stan_peer import relabel
from work import CORES

jax.config.update("jax_enable_x64", True)


def uniform(name, *shape):
    return numpyro.sample(name, dist.Uniform().expand(shape).to_event())


def observe(events, freq, start, move, see):
    """`start` is (history, state); `move` is (interval, history, state, state), the first two broadcasting."""
    first = (events > 0).argmax(1)

    def step(alpha, t):
        ahead = (alpha[..., None] * move[jnp.minimum(t - 1, len(move) - 1)]).sum(1) * see.T[jnp.asarray(events)[:, t]]
        return jnp.where((t > first)[:, None], ahead, alpha), None

    numpyro.factor("histories", freq @ jnp.log(jax.lax.scan(step, start, jnp.arange(1, events.shape[1]))[0].sum(1)))


def alive_or_dead(phi):
    return jnp.stack([jnp.stack([phi, 1 - phi], -1), jnp.stack([0 * phi, 0 * phi + 1], -1)], -2)


def sites(size):
    phi, p = uniform("phi", size), uniform("p", size)
    psi = numpyro.sample("psi", dist.Dirichlet(jnp.ones((size, size))).to_event(1))
    return jnp.block([[phi[:, None] * psi, 1 - phi[:, None]], [jnp.zeros((1, size)), jnp.ones((1, 1))]])[None, None], p


def detection(p, assignment):
    return jnp.block(
        [[1 - p[:, None], p[:, None] * assignment], [jnp.ones((1, 1)), jnp.zeros((1, assignment.shape[1]))]]
    )


def kites(data):
    s, r = uniform("s", 3), uniform("r", 2)
    for each in data:
        age = np.arange(17) + int(each.initial_age)
        survive = s[np.minimum(age, 2)]
        cells = jnp.cumprod(survive) / survive * (1 - survive) * r[np.minimum(age, 1)]
        numpyro.factor(f"marked at {age[0]}", each.counts[0] @ jnp.log(jnp.append(cells, 1 - cells.sum())))


def jolly_seber(name, events, freq):
    count, mean, p = events.shape[1], uniform("mean_phi"), uniform("p")
    if name == "bats":
        spread = numpyro.sample("sigma", dist.Uniform(0, 5).expand([1]).to_event())
        effects = numpyro.sample("z", dist.Normal().expand([count - 1]).to_event())
        phi, gamma = (
            jnp.append(1, jax.nn.sigmoid(jax.scipy.special.logit(mean) + spread * effects)),
            uniform("gamma", count),
        )
    else:
        entering = uniform("gamma", 1) * numpyro.sample("b", dist.Dirichlet(jnp.ones(count)))
        phi, gamma = jnp.full(count, mean), entering / (1 - jnp.cumsum(entering) + entering)
    move = (
        jnp.zeros((count, 1, 3, 3))
        .at[:, 0, 1:, 1:]
        .set(alive_or_dead(phi))
        .at[:, 0, 0, :2]
        .set(jnp.stack([1 - gamma, gamma], 1))
    )
    events = np.pad(np.pad(events, ((0, 1), (0, 0))), ((0, 0), (1, 0)), constant_values=1)
    start, see = jnp.tile(jnp.eye(3)[0], (len(events), 1)), jnp.array([[1, 0], [1 - p, p], [1, 0]])
    observe(events, np.append(freq, 300 if name == "bats" else 500), start, move, see)


def model_of(name, data):
    if name == "red kites":
        return lambda: kites(data)
    events, freq = data.events.astype(int), data.freq
    if name != "covariate":
        events, inverse = np.unique(events, axis=0, return_inverse=True)
        freq = np.bincount(inverse, freq)
    marked = events[np.arange(len(events)), (events > 0).argmax(1)] - 1

    def model():
        if name in ("grouse", "bats"):
            return jolly_seber(name, events, freq)
        if name == "shearwaters":
            (move, p), delta = sites(2), uniform("delta", 2)
            assignment = jnp.concatenate([jnp.diag(delta), 1 - delta[:, None]], 1)
            start = jnp.pad(numpyro.sample("pi", dist.Dirichlet(jnp.ones(2))) * assignment.T[marked], ((0, 0), (0, 1)))
            return observe(events, freq, start, move, detection(p, assignment))
        if name == "dippers":
            move, p = alive_or_dead(uniform("phi", events.shape[1] - 1))[:, None], uniform("p")[None]
        elif name == "covariate":
            x = data.covariates.to_numpy()
            slope = numpyro.deterministic(
                "slope", numpyro.sample("beta", dist.Normal(0, 1.5).expand([2]).to_event()) / x.std(0, ddof=1)
            )
            eta = numpyro.sample("intercept", dist.Logistic()) + (x - x.mean(0)) @ slope
            move, p = alive_or_dead(jax.nn.sigmoid(eta))[None], uniform("p")[None]
        else:
            move, p = sites(len(data.states))
        return observe(events, freq, jnp.eye(len(p) + 1)[marked], move, detection(p, jnp.eye(len(p))))

    return model


def sampler(name, data):
    """A function from a seed to draws by label, compiled."""

    @jax.jit
    def chain(key):
        mcmc = numpyro.infer.MCMC(
            numpyro.infer.NUTS(model_of(name, data)), num_warmup=1000, num_samples=1000, progress_bar=False
        )
        mcmc.run(key)
        return {key: own for key, own in mcmc.get_samples().items() if key not in ("z", "beta", "intercept")}

    compiled = chain.lower(jax.random.key(0)).compile()

    def run(seed):
        with ThreadPoolExecutor(CORES) as pool:
            chains = list(
                pool.map(lambda key: jax.device_get(compiled(key)), jax.random.split(jax.random.key(seed), 4))
            )
        draws = {}
        for key, own in jax.tree.map(lambda *each: np.stack(each), *chains).items():
            for index in np.ndindex(own.shape[2:]):
                draws[key + (f"[{','.join(str(k + 1) for k in index)}]" if index else "")] = own[(..., *index)]
        return relabel(name, data, draws)

    return run
