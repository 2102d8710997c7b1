"""What users hold: thin objects that hand their findings to the checks and the output."""
