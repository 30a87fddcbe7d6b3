"""The HTML report about an output of `clean`."""
