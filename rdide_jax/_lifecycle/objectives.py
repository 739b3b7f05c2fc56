"""The options of a run with several objectives, and those that have no meaning in one."""

from typing import Any

from rdide_jax._core.interface import Needs
from rdide_jax._domain.ranges import read_count

FRONT_SIZE = 100
_OTHER_STOPS = "Stop with max_evaluations, max_seconds, or a callback that looks at result.front."
_IN_ITS_PLACE = {
    "target": _OTHER_STOPS,
    "tolerance": _OTHER_STOPS,
    "polish": "Leave it out, or polish a point of the front in a run of its own, as its x0.",
    "residuals": "Return each sum of squares as one of the values.",
    "noisy": "The front would hold lucky draws, so average over fixed keys inside fn.",
}


def with_objectives(needs: Needs, objectives: Any, front_size: Any) -> Needs:
    size = read_count("front_size", front_size, 1)
    if objectives is None:
        if size != FRONT_SIZE:
            raise ValueError("front_size needs objectives, the number of values that fn returns.")
        return needs
    count = read_count("objectives", objectives, 2, "; for one value, leave it out")
    refuse_others(needs._asdict())
    return needs._replace(objectives=count, front_size=size)


def refuse_others(options: dict[str, Any]) -> None:
    for name, mend in _IN_ITS_PLACE.items():
        if (given := options.get(name)) is not None and given is not False:
            raise ValueError(
                f"{name} is for a single value, so it does not go with objectives. {mend}"
            )
