"""The search for a static model, and its conversion back to the user's units."""
