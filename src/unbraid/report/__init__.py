"""Pictures of a model and its verdict, and the page that holds them."""
