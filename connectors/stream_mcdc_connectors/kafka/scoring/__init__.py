"""From records to the model's answers, and what is saved beside the model."""
