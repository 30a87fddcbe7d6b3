"""`python -m itrim_dask` is the `itrim` command."""

from ._cli import main

if __name__ == "__main__":
    main()
