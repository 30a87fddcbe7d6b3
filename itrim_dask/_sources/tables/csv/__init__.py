"""The CSV reader: text is parsed once, into temporary files that every pass reads."""
