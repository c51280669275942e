"""The functions that can be decoupled: polynomials, formulas, samples and black boxes."""
