"""What a fit or a maximum found, as numbers and tables. The checks and the output take these."""
