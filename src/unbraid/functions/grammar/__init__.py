"""From the text of formulas to a program, and from a program to the terms of a polynomial."""
