"""What a job computes: a scenario's reference, or the score of a policy, a training or a learner."""
