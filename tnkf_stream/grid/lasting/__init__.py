"""What lasts: a model that is refitted, now and then, on a sample of the whole stream.

The `reservoir` keeps the sample, `fit` turns it into a `predictor`, and `refit` spreads that work
over the rows that follow. A predictor is a slow train, a `forest` on its residual, and an `index`
of the sample's rows. `levels` gives it each category's mean target.
"""
