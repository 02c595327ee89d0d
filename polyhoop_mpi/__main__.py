"""`python -m polyhoop_mpi` is the same as `polyhoop-mpi`."""

import sys

from polyhoop_mpi._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
