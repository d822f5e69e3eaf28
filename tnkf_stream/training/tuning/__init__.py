"""The search for settings: `search` runs the candidates of `space` as `trial`s on a `sample`."""
