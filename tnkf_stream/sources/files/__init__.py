"""Files, folders and pipes as sources that can be resumed. `opening.open_source` is the way in."""
