"""The search for a model: the training set, the families, their trials, and the race among them. No TensorFlow."""
