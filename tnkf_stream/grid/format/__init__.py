"""What is stored of a model, and one upgrade for each earlier version of it."""
