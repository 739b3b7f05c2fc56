"""Jobs that took every default. `checkpoints/version_3_defaults` has them as cdbe393 saved them."""

import rdide_jax

BOX = [-1] * 3, 1


def fn(x):
    return abs(x - 0.25).max()


def plain(config, path, budget):
    return rdide_jax.run_python(fn, *BOX, 0, config=config, max_evaluations=budget, checkpoint=path)


def compiled(config, path, budget):
    return rdide_jax.run(fn, *BOX, 0, config=config, max_evaluations=budget, checkpoint=path)


def many(config, path, _):
    problems = [rdide_jax.Problem(fn, *BOX)]
    return rdide_jax.run_many(problems, [0, 1], config=config, max_evaluations=12, checkpoint=path)


JOBS = [(plain, "costly"), (compiled, "extended"), (many, "extended")]


def write(folder):
    folder.mkdir()
    for job, name in JOBS:
        job(getattr(rdide_jax, name)(), folder / job.__name__, 12)
