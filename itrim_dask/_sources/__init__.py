"""Any input as blocks of rows."""
