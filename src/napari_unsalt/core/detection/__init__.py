"""Which pixels are bad: the noise model, impulses, the classifier, lines and stacks."""
