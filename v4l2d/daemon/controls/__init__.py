"""Controls of any kind of source: checking values, writing them in order, motion and presets."""
