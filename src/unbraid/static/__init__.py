"""The search for a static model, and its way back to the user's units."""
