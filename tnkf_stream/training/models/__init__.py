"""What the loop trains: `base.Model`, as one learner (`single`) or one for each key (`keyed`)."""
