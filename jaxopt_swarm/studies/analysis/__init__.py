"""Analysing a study: statistics, tables, plots, reports, and importing and exporting trials."""
