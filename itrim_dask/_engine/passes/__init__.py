"""Reading the data: running a pass, the survey, and the memory budget."""
