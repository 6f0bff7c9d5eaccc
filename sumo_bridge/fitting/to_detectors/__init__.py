"""`survey`, and `validate` for a survey: a corridor that is fitted to loop detectors and scored against them."""
