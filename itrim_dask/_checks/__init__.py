"""The checks that can flag a row, one to a file, and the judge that runs them.

A check knows nothing of storage or Dask. `base.py` says what it is given and what it returns.
"""
