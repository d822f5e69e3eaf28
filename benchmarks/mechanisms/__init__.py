"""What each detector, calibrator and special case of the learner is worth."""
