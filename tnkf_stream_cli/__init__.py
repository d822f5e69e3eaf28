"""The tnkf-stream command."""
