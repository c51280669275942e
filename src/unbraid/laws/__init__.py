"""Named branches and round factors for a fitted model, where its data allow them."""
