"""The flags, each declared once.

Those that travel together are a `groups.Flags` class, which a command takes as one parameter.
`common` has the single flags. Nothing here loads a heavy module until a command runs.
"""
