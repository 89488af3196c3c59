"""The landmark model, its table of predictors, and its fit for each cause."""
