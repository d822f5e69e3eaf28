"""What the loop trains: `base.Model`, as one learner (`single`) or one for each key (`keyed`).

`anchors` hands the dual solver its rows. The layers above leave the learners' underscored hooks
to this package.
"""
