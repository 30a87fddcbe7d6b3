"""alpha="auto": a fit to half of the sample, then steps that weight all rows by the law of their noise."""
