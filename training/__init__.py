"""The simulator and the trainer of the classifier. They are not in the wheel."""
