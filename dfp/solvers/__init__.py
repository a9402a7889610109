"""The methods, their one interface, and the stage loop that plays them."""
