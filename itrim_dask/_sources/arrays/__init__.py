"""Arrays of every kind as sources: a `Grid` reads boxes, `RowArray` sees it as rows, `plan` cuts chunks."""
