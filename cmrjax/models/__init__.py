"""One file per model: its parameters, its matrices and its derived quantities."""
