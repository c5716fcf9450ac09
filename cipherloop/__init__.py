"""Integer feedback controllers, certified and run on encrypted signals."""
