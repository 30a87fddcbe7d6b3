"""The fits of many pixels or groups, as a job makes, describes, saves and loads them."""
