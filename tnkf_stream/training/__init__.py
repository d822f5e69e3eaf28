"""From a source through a learner to a store.

`plan` gives the columns their roles, `models` wraps the learners, and `loop` trains, scores and
predicts with them. `live` feeds the loop from producers, and `tuning` searches for settings.
"""
