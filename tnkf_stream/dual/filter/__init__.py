"""The paper's filter: `step` is its Algorithm 1, and `prediction` its Algorithm 2."""
