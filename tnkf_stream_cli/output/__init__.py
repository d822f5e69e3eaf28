"""What the commands print: `console` and `summaries` for people, and `reports` for programs."""
