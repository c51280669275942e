"""The parser of formulas, and the expansion of parsed formulas into polynomial terms."""
