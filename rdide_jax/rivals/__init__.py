"""Other optimisers, as configurations: the rivals of the RDIDE paper, their heirs, and evosax's.

They are written on the public names alone, so each is also an example of those.

>>> config = rdide_jax.rivals.shade()
>>> bool(rdide_jax.run(jnp.sum, [0, 0], 1, key=0, config=config, target=1e-3).success)
True
"""

from rdide_jax.rivals._ade import ade
from rdide_jax.rivals._classic import classic
from rdide_jax.rivals._evosax import from_evosax
from rdide_jax.rivals._jade import jade
from rdide_jax.rivals._jde import jde
from rdide_jax.rivals._sade import sade
from rdide_jax.rivals._sde import sde
from rdide_jax.rivals._shade import lshade, shade

__all__ = ["ade", "classic", "from_evosax", "jade", "jde", "lshade", "sade", "sde", "shade"]
