"""From a design to a processor: the sampled law, its simulation, and its C."""
