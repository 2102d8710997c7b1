"""Fits and what is done with them: tables, checks, comparison, plots, the report and storage."""
