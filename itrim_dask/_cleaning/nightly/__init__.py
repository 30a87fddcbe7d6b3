"""`clean --incremental`: run the ordinary job on each new batch, and extend the output with those that pass.

`run.py` has the loop. A *feed* lists and reads batches, and a *growth* adds one to the output.
"""
