"""The frame of an open population, which models the animals never caught too. `frame.Population` is its face."""
