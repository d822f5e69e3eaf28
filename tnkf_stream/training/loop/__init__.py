"""The one loop. `trainer` learns a source into a `run`, and `applying` predicts and scores one."""
