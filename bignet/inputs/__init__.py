"""From all that a job is given to one network, in one frame, with its geoid and priors."""
