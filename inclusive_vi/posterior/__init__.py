"""The result of a fit for each structure of model, with its summaries and predictions."""
