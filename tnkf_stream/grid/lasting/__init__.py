"""What lasts: a model that is refitted, now and then, on a sample of the whole stream.

`memory` keeps the sample, `fit` turns it into a `model.Lasting`, and `refit` spreads that work
over the rows that follow. The model is a slow train, `steps` on its residual, and an `index` of
the sample's rows. `levels` gives it each category's mean target.
"""
