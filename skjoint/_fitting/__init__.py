"""Running a fit, and the record that it leaves."""
