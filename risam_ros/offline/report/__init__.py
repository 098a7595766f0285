"""report.html: the map and its verdicts in one file that works offline."""
