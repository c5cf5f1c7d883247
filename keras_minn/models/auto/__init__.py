"""The parts of `fit_surrogate`: the families of models, the race between them, and the model that results."""
