"""From draws to InferenceData, and from InferenceData to tables, predictions and files."""
