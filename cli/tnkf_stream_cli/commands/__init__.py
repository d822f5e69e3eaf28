"""One module for each command. Heavy imports stand inside the function, to keep `--help` quick."""
