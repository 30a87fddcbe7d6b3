"""Pure functions of arrays: rows, moments, linear algebra, the sketch and calibration."""
