"""The robust start: FAST-LTS and FAST-MCD on the sample, for any loss. Begin with `search`."""
