"""All that is drawn from (seed, index), and recorded signals."""
