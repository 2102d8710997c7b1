"""One reader per format, over one decoder and one table of cells."""
