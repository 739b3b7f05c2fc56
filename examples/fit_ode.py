"""Fit a predator-prey model to many noisy series at once: Diffrax, `residuals` and `vmap`."""

import diffrax
import jax
import jax.numpy as jnp

import rdide_jax

TIMES = jnp.linspace(0, 8, 25)
NOISE = 0.05


def simulate(rates):
    def lotka_volterra(t, log_counts, args):
        prey, predators = jnp.exp(log_counts)
        return jnp.array([rates[0] - rates[1] * predators, rates[2] * prey - rates[3]])

    return diffrax.diffeqsolve(
        diffrax.ODETerm(lotka_volterra),
        diffrax.Tsit5(),
        t0=0,
        t1=8,
        dt0=0.25,
        y0=jnp.log(jnp.array([2.0, 0.5])),
        saveat=diffrax.SaveAt(ts=TIMES),
        max_steps=32,
        throw=False,  # rates that blow up give NaN, which ranks worst
    ).ys


def residuals(rates, observed):
    return (simulate(rates) - observed) / NOISE


def main(series=32):
    rates_key, noise_key = jax.random.split(jax.random.key(0))
    true_rates = jax.random.uniform(rates_key, (series, 4), minval=0.6, maxval=1.4)
    clean = jax.vmap(simulate)(true_rates)
    observed = clean + NOISE * jax.random.normal(noise_key, clean.shape)

    def fit(one_series):
        return rdide_jax.run(
            residuals,
            [0.1] * 4,
            3.0,
            key=0,
            args=(one_series,),
            residuals=True,
            config=rdide_jax.extended(),
            max_evaluations=3000,
        )

    result = jax.vmap(fit)(observed)
    errors = jnp.abs(result.x / true_rates - 1)
    print(result)
    print(f"\nThe noise alone accounts for a sum of squares of about {observed[0].size}.")
    print(f"Error of the fitted rates: median {jnp.median(errors):.1%}, worst {errors.max():.1%}")
    return result.fun, jnp.sum(jax.vmap(residuals)(true_rates, observed) ** 2, axis=(1, 2))


if __name__ == "__main__":
    main()
