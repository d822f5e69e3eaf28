"""`compile`: do the first run's compiling ahead of time."""

from tnkf_stream_cli.output.console import say


def compile_ahead() -> None:
    """Compile for this machine now, so that no later run waits for it.

    The code is kept in the user's cache folder, or under NUMBA_CACHE_DIR.

    Examples:
      tnkf-stream compile
    """
    from tnkf_stream.estimators.precompiling import fill_cache

    say(f"The compiled code is in {fill_cache()}.")
