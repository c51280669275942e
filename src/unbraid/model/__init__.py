"""What comes out: the model, its branches, its canonical form and its file format."""
