"""Plants as draw.io flowsheets: reading them, and drawing them."""
