"""The search for settings. `search.search` is the way in."""
