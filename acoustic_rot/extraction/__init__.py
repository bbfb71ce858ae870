"""From clips to their mixtures, for training and for labelling alike."""
