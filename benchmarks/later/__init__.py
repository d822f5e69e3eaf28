"""Train, then predict rows that come later: held back, or in blocks whose labels are late."""
