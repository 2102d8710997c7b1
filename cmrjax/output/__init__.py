"""Text, plots, the report, ArviZ data and storage: tables and arrays in, files out."""
