"""Arrays of every kind as sources: a `Grid` reads boxes, `Rows` sees it as rows, `plan` cuts chunks."""
