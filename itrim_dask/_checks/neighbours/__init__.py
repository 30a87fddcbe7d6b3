"""Judge the values of series by their neighbours in time. Each check learns its limits from the series."""
