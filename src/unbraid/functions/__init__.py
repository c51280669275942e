"""What comes in: polynomials, their parser, and samples."""
