"""report.html, plots and the export to ArviZ."""
