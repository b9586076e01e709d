"""Tools that know nothing of the model: arrays, compilation, errors, limits, files and wording."""
