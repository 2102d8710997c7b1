"""How animals come into the data. A model is its matrices and one of these frames."""
