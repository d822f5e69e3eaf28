"""Files, folders and pipes as sources that can be resumed.

`opening.open_source` opens one, shuffled if asked, and `opening.reopen_source` finds it again.
"""
