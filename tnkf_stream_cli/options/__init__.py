"""Groups of flags, each declared once."""
