"""From the trains' output to the answer."""
