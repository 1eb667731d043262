"""report.html and fit.png, drawn from a run directory alone."""
