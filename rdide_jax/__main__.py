import sys

from rdide_jax._cli.paper import main

if __name__ == "__main__":
    sys.exit(main())
